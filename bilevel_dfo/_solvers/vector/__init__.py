"""The search on one model of a vector."""
