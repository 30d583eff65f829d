"""Voxel objects: meshes that stand in for a world, and hold its source and its edits."""
