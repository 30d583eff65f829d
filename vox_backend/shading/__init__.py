"""Compiles expressions and materials to programs for the kernels' interpreter."""
