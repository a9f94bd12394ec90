"""How a solve ends: by a fault seen at once, by the stopping test, or by a proof that no plan exists."""
