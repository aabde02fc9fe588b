"""What a solver sees of the problem: its start, units, origins and logarithms."""
