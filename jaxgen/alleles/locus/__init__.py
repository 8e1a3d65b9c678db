"""Fitnesses at one locus, with their intervals and tests."""
