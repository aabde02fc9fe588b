"""The leader of a follower that is a function fl."""
