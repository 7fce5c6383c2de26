"""Questions about the outputs of a system: their shares, and their course in time."""
