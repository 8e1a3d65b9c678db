"""Errors, argument checks, limits and settings that every other package uses."""
