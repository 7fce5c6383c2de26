"""Many outputs: which get a model of their own, which share one, and which need none yet."""
