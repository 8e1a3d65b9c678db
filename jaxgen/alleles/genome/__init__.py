"""The genome scan."""
