"""Methods for a family of problems, whose members share one surrogate."""
