"""Readers of pedigrees, relationship matrices and markers."""
