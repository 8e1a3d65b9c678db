"""Where G and P come from, and how each source is resampled."""
