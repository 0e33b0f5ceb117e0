"""The host's side of a run: what was asked, its schedule, its chains, and checkpoints."""
