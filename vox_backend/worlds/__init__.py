"""Voxels that are made or read a brick at a time: files, terrain, and the edits on them."""
