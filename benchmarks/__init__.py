"""Studies too long for the tests. Run each from the repository root: `python -m benchmarks.NAME`."""
