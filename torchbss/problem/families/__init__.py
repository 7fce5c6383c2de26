"""Families of problems, and the one problem on whose inputs their surrogate lives."""
