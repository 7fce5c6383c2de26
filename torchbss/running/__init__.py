"""The one driver: budget, errors, journal, executors, external commands and progress."""
