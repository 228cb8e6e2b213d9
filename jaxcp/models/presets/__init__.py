"""Named models that scale themselves to the data, and the variants of them that a search tries."""
