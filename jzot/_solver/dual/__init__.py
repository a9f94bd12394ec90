"""The dual function of `function.py`, and its parts. They know nothing of methods or of stopping."""
