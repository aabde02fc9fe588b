"""What both methods share: the reduced problem, a feasible start, and the test for success."""
