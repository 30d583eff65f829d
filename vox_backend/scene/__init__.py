"""A scene as plain data, and its voxels from frame to frame."""
