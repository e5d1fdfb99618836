"""The loop and its parts. NumPy only: a model is seen through `protocol.Oracle`."""
