"""Passes over a graph, for values and derivatives."""
