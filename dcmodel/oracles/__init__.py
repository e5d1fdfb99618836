"""A compiled model as the loop sees it, and the way back to the user's variables."""
