"""The methods that take the model as typed in one piece, and the choice among them."""
