"""Trajectories with their regions and tests, and measures of evolvability."""
