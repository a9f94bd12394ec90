"""Small tools around JAX that know nothing of transport."""
