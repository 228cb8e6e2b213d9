"""The saved format: the archive, its schemas, and migrations between versions."""
