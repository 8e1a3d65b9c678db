"""Readers of scenarios and of half-sib records."""
