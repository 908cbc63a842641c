"""Yield curves, from files."""
