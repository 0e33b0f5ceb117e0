"""The host's side of a run: checks, chunks, capacity and devices."""
