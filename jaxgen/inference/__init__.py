"""Standard errors, intervals and tests, written once for every subject."""
