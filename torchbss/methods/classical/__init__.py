"""The methods without a surrogate."""
