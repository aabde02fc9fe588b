"""Stores the calls of a run, and resumes it by replay."""
