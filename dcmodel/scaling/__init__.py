"""The lengths and the origin of a model, so that nothing depends on the user's units."""
