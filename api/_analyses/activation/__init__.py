"""What the single-subject and the group spike-and-slab models share."""
