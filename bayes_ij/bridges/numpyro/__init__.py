"""The bridge to NumPyro. It is imported only for a NumPyro model, and so is JAX."""
