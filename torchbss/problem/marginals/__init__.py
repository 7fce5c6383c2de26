"""The law of one input, as a map to and from a standard normal score."""
