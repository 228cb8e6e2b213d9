"""A back end that runs a whole loop over a series as one GPU kernel, generated from its jaxpr."""
