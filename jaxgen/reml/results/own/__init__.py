"""The parts of a result that come from a user's own functions."""
