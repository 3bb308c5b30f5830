"""Many rasters as one job, here or on a cluster."""
