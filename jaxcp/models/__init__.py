"""Families, kinds of change, length laws, presets and simulation."""
