"""`Posterior` and its summary: the result as users see it, above all that they call."""
