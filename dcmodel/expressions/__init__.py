"""Reading CVXPY expressions without recursion, and all use of CVXPY's internals."""
