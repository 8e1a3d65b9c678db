"""The one optimiser, and the derivative of the optimum that it finds."""
