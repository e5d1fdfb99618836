"""A model as numbers alone, and the oracle through which the loop sees it."""
