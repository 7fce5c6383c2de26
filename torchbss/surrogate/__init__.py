"""The Gaussian process models of the simulator, from raw data to a frozen belief."""
