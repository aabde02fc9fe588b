"""Local models of a function, from its values."""
