"""`Stream`: the filter over points as they arrive."""
