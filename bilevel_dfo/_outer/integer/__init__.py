"""The search over whole numbers."""
