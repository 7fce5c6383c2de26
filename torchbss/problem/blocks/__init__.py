"""Inputs that are arrays: vectors of like values, and random fields."""
