"""Turning a model into the arrays that the kernels read."""
