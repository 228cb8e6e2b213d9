"""Hyperparameters from the evidence."""
