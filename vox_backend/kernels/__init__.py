"""The kernel source, and what both devices need to know about it."""
