"""Free voxels: each has a place, a turn, a size and a colour of its own."""
