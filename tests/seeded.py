"""Property tests draw the same examples in every run."""

import hypothesis

seeded = hypothesis.settings(derandomize=True, database=None, deadline=None, max_examples=100)
