"""Thin helpers over `bpy`, and the differences between Blender's versions."""
