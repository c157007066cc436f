"""Kernels for any NumPyro program with Ising indicators, whose likelihood factorises by voxel."""
