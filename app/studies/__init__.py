"""Studies that are built on scores: comparisons, reports, sweeps, benchmarks and advice."""
