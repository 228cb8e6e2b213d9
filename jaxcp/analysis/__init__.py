"""From the user's data to results, on the host."""
