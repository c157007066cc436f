"""Where is this quantity not zero? The step that ends every spike-and-slab analysis."""
