"""Several series that share their changes."""
