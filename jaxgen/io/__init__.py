"""The one table reader, and safe outputs. It knows no subject."""
