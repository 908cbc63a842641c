"""Policies as checked columns, in the one form that every calculation takes."""
