"""Newton's method, for the problems that Anderson mixing finds hard. Start at `steps.py`."""
