"""From a series and a model or a preset to a `Fit`."""
