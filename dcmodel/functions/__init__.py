"""The same algorithms on plain NumPy functions."""
