"""What `bpy.ops.voxlume` holds."""
