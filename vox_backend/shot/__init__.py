"""What follows from the camera: the voxel size of a take, its cascades, and the shutter."""
