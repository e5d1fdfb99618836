"""Other forms of the model as typed, each with a way in and a way back."""
