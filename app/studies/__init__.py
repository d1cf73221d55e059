"""Many scores set side by side: comparisons with their reports, sweeps and benchmarks."""
