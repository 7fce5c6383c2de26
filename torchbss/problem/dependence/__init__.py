"""How inputs depend on each other: correlations, copulas and joint laws."""
