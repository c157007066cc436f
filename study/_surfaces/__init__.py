"""Surface data: CIFTI-2, GIFTI and meshes."""
