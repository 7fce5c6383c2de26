"""Time, memory and device traffic."""
