"""The user's data, checked, in order, and in the engine's units."""
