"""Minecraft Java Edition's files, as worlds of blocks. The renderer knows nothing of this package.

Its x, y and z are east, up and south, and are Blender's x, z and -y.
"""
