"""The immutable model and its expression tree."""
