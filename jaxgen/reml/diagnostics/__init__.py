"""Profile likelihoods, and the influence of each record."""
