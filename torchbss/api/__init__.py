"""The public entry points: arguments and their checks. The algorithms are in `methods`."""
