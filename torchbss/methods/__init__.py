"""The methods. Each asks for points and is given values; none calls the simulator."""
