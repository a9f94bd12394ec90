"""The dual problem, and the loops that minimise it."""
