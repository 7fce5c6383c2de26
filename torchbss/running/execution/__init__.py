"""Making the calls, here or on workers, and stopping without losing any."""
