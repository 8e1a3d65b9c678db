"""One module for each command, grouped by subject."""
