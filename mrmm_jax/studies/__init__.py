"""Many fits as one: batches, grids and simulation-based calibration."""
