"""The parts whose sum is a Gaussian model. `base.py` says what one must give."""
