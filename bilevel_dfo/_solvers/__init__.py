"""One folder for each route, with its leader and its follower; and the single-level searches that they share."""
