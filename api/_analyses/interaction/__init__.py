"""Interaction between the peaks of different subjects: settings and fitting."""
