"""Partitions of the observations: their losses, the best one, and what surrounds it."""
