"""Pure functions of arrays for allele frequencies under selection and drift."""
