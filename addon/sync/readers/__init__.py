"""Reads one object at a time into a group of the backend's items."""
