"""From Blender's depsgraph to the backend's scene description. `b_` marks Blender's data."""
