"""Answers drawn from a finished run, with no new simulator call."""
