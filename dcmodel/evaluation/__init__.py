"""Expressions as a NumPy tape, for values and subgradients.

Every expression is lowered to an affine function of one long vector z: the variables first, then
the outputs of convex operations, each of which reads an affine function of the entries before it.
"""
