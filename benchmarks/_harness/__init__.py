"""What the benchmarks share: contenders, timing, processes and rate-limited links."""
