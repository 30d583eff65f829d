"""Draws small lettering on the grid, as a font's hints do on a screen."""
