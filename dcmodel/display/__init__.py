"""Text for people: explanations, narrations and tables."""
