"""Relationships in pure JAX that are never formed: effects are a linear map of scores whose precision is sparse."""
