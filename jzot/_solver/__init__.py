"""The solver. Start at `driver.py`; docs/architecture.md has a map, a walk through it and a glossary."""
