"""Voxels in and out: MagicaVoxel, binvox, OpenVDB and meshes."""
