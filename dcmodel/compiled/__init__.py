"""A model as numbers alone."""
