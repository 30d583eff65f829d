"""What to render, as frozen data that knows nothing of Blender or of a device."""
