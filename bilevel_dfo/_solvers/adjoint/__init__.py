"""The route over a function `fl`: the follower's optimality conditions predict its answer."""
