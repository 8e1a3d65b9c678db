"""Sparse factorisation in tiles: a plan made on the host, run on the device. Internal."""
