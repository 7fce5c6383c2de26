"""Sequential Monte Carlo in standard normal space. It knows normal margins, not a GP."""
