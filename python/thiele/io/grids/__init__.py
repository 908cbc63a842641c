"""Blocks of numbers under headers, in which both tables and curves are published."""
