"""The implicit rule, its linear system, and the fields that it differentiates."""
