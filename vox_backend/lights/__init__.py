"""Lamps, the sky and emissive voxels, as the tables that the path tracer samples."""
