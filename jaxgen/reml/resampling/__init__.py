"""Refits of simulated records, and the parametric bootstrap."""
