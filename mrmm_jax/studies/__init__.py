"""Many fits as one: batches, studies, grids and simulation-based calibration."""
