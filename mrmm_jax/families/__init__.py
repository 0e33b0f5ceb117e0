"""Component families. The rest of the package reaches them through `parts` and `rows`."""
