"""Sequential Monte Carlo in standard normal space. It knows a log-likelihood, not a GP."""
