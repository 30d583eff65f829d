"""Smoke, clouds and fire: from fields of samples and a shader to sparse trees."""
