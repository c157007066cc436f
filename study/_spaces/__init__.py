"""Where series come from: voxels or regions, and which are neighbours."""
