"""Sampling the master equation. A model becomes data for kernels that are compiled once."""
