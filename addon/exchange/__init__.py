"""Converts between Blender's data and other formats: .vox in, frames of voxels out, and meshes."""
