"""The upper steps, and the global search."""
