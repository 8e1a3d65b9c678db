"""Readers of allele counts and sample sheets, and checks of fitnesses and frequencies."""
