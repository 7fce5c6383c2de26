"""The drawing behind `torchbss.plot` and `Result.plot`."""
