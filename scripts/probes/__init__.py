"""Kernels that only tests and benchmarks run. They include the product's headers."""
