"""Bad values and impossible masses, named on the host."""
