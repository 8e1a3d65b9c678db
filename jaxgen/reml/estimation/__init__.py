"""The objective of a model, its starting values, and the search for its maximum."""
