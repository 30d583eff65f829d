"""The GPU kit: tests and times a card on a machine that has neither Blender nor a network.

`build` and `record` make the kit. The other modules run in it, and must not import bpy.
"""
