"""The general route: the subproblem as a cone program, canonicalised once."""
