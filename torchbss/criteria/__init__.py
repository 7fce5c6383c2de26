"""How uncertain the probability is, and which calls would reduce that most."""
