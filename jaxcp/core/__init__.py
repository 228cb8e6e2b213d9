"""Pytrees, checks, small algebra and numerics: nothing about changepoints."""
