"""One effect per voxel, with a spike at zero: the model of each condition, contrast and term."""
