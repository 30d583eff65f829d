"""What lets a moving body keep its voxels: its rest, its fitted grid, its pieces and bones."""
