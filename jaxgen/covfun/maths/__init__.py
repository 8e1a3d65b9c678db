"""Pure functions of arrays for covariance functions."""
