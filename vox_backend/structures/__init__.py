"""What rays are traced against: trees in a shared pool, and a tree of their instances."""
