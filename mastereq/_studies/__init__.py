"""Work that needs both theory and engine: comparisons, sweeps and fits."""
