"""Which model the data favour: by the marginal likelihood, and by leave-one-out densities."""
