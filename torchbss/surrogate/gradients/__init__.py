"""Gradients as observations of the one model: their rows, and the few axes that they span."""
