"""Least squares and aliasing for fixed factors with any number of levels."""
