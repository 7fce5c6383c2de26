"""What the user asks: input laws, the failure event and the simulator."""
