"""The methods that refine to a tolerance, and the checks that they make before stopping."""
