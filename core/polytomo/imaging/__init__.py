"""Plain operations on arrays of rays and of voxels, which several layers share."""
