"""Questions to a frozen Belief: its probability, interval, bounds and design points."""
