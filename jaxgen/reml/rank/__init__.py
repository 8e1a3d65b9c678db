"""The choice of a rank, or of the order of a basis."""
