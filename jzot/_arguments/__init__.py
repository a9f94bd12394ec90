"""The arguments of a `Problem`, and tables like them: laid out to follow its cost, and aligned by their labels."""
