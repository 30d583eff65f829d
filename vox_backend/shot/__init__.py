"""What follows from the camera: the fitted voxel size, its cascades, and the shutter's steps."""
