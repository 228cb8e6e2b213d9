"""Pytrees, small algebra and compilation: nothing about changepoints."""
