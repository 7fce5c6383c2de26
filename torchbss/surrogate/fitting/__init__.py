"""From data to one process: the GPyTorch model, its likelihood, its choice and its calibration."""
