"""The studies of the papers, made again."""
