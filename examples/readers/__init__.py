"""Readers for the files that the examples take."""
