"""Results as files that every later version opens."""
