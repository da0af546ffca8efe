"""The one noise model: of a ray, of a voxel of filtered back-projection, and of an ROI's mean."""
