"""The user's own GPyTorch or BoTorch model as the surrogate."""
