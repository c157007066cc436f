"""Comparison of single-subject models by how well they predict held-out scans."""
