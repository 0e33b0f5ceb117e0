"""Starts, and the sweeps that search and tune. Nothing here keeps the posterior."""
