"""Translates shader node trees into the backend's expressions and materials."""
