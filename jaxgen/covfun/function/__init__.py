"""A covariance function, with its eigenfunctions, predictions and response to selection."""
