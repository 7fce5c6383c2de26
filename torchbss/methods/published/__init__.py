"""The methods of the papers, step for step."""
