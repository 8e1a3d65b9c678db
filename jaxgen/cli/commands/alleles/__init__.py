"""Commands for allele counts."""
