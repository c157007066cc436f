"""Calibration of the population model's prior. Its kernels are those of ``question``."""
