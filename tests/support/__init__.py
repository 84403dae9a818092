"""Servers, processes and slow references for the tests and the benchmarks."""
