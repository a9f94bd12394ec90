"""From what users bring to arrays."""
