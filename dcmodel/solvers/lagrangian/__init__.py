"""The method of multipliers on the model as typed, for large models with kinks or cones."""
