"""Simulated pedigrees and records."""
