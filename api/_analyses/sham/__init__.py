"""The false-positive check: made-up designs on real series."""
