"""Many fits as one: batches, studies and simulation-based calibration."""
