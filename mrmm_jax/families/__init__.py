"""Component families: one file a likelihood."""
