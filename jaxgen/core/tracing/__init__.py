"""Traced programs that outlast a process."""
