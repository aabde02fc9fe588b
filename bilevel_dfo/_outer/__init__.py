"""Searches that drive any leader."""
