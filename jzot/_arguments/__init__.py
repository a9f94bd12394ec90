"""The arguments of a `Problem`: laid out to follow its cost, and aligned by their labels."""
