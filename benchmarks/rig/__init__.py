"""What the benchmarks share: isolated hosts, the two contenders, and a score card."""
