"""Bounds from the other side: intervals, convex relaxations and SCIP, beside a search."""
