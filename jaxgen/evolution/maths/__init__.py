"""Pure functions of arrays for the response to selection."""
