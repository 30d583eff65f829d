"""Set-up, packaging and benchmarks. run.py is the entry point."""
