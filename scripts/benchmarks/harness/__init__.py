"""What the benchmarks run on: their report and charts, and the references they check against."""
