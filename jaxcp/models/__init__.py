"""Families, kinds, length laws and simulation."""
