"""What users hand over (arrays, frames, files and numbers), checked and made arrays."""
