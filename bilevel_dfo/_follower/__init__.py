"""The follower's answer at x, with its error."""
