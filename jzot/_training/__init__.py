"""The tools that training code reaches for."""

__all__: list[str] = []
