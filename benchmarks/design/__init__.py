"""`sweep` and `optimize`."""
