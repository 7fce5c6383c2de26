"""Studies too long for the tests. Run each from the repository: `python -m benchmarks.NAME`."""
