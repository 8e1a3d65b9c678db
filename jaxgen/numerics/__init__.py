"""Numerical tools in pure JAX and NumPy, which know no genetics."""
