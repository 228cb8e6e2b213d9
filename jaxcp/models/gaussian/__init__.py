"""Models whose state is linear and Gaussian, given a noise variance that is unknown."""
