"""The analysis of several channels that share their changes."""
