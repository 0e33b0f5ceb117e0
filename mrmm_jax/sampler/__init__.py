"""The Gibbs sampler: one file an update, composed in `kernel`."""
