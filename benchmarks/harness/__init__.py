"""Runs solvers, counts their evaluations from outside, and judges their answers."""
