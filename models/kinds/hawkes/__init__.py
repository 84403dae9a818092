"""Multivariate Hawkes processes with sums of exponential kernels, at full or low rank."""
