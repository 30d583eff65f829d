"""Shapes of our own, for the blocks that no pack describes. Each is written as it faces north."""
