"""What every result can do: print itself, give JSON, and be saved and opened."""
