"""The demo scene, made by code."""
