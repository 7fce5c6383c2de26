"""A saved result (docs/saving.md)."""
