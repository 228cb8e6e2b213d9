"""Observation laws: how y scatters around the predictor. `base.py` says what one must give."""
