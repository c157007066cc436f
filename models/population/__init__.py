"""Mixed effects over subjects, with a spike-and-slab Ising prior on each term."""
