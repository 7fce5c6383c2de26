"""Outputs in pieces: finding them from the calls, and where each one rules."""
