"""From data to hyperparameters: the GPyTorch model, its likelihood, and the choice among models."""
