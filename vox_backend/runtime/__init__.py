"""Runs the renderer on a chosen device: the self-check, the fallback and the viewport's worker."""
