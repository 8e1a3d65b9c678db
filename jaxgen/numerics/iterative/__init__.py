"""Linear algebra from matrix products alone."""
