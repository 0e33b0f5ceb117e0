"""The Matérn type-III process on padded arrays."""
