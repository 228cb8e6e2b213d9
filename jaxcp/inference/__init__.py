"""The filter and the smoother: pure JAX, for any family."""
