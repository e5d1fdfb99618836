"""CVXPY in, CVXPY out: checking a model, splitting expressions, and nonconvex terms."""
