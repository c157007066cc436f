"""The spike-and-slab model, from a study to a result."""
