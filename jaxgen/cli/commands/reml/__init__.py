"""Commands of the animal model."""
