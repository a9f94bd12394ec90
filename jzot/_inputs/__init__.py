"""From what users bring to arrays, and the checks that name a fault."""
