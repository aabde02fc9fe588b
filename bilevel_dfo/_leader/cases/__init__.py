"""The leader of a robust problem: steps on the maximum over a working set of cases."""
