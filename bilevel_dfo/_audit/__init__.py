"""Checks a claim by real values alone. It imports no model and no search, so it shares none of their errors."""
