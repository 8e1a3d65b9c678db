"""Covariance structures, their parameters, and the partition of the phenotypic variance."""
