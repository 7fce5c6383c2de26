"""Fused kernels for the CPU, in Numba."""
