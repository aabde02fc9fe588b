"""Benchmarks of bilevel_dfo; docs/benchmarks.md gives the commands."""
