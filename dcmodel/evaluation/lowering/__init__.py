"""From CVXPY expressions to a graph that is still a function of the parameters."""
