"""Selection gradient functions, and their estimates from data."""
