"""The `voxlume` command."""
