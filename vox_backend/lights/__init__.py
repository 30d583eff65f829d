"""Lamps, the sky and glowing voxels, as the tables that the path tracer samples."""
