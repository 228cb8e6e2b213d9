"""The terms whose sum is the predictor. `base.py` says what one must give."""
