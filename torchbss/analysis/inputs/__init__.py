"""Analyses of the inputs: which matter, and what other laws would do."""
