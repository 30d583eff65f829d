"""Voxel objects: meshes that store worlds, with faces that stand in for the voxels.

A *part* is one world in a mesh, with its source and its edits. A mesh has several after a Join. A
*piece* is one place where a mesh shows a part; an Array makes several.
"""
