"""One model for each of many columns."""
