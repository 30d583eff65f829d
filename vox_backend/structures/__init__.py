"""What rays are traced against: octrees in a shared pool, and a tree of their placements."""
