"""Materials as expressions, and their values at each voxel."""
