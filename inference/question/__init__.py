"""Kernels for an Ising field of indicators, once all else has been integrated out of each voxel."""
