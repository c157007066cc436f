"""Activation units of z maps: settings and fitting."""
