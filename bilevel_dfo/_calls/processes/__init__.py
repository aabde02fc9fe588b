"""Calls in other processes, or on the user's own engine."""
