"""Families whose curve is a function of a linear predictor: a trend, covariates and seasons, all as state."""
