"""Fit a covariance function to a matrix from a breeding design."""
