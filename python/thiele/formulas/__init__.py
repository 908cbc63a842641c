"""Formulas: the clocks, functions and tables that describe rates, amounts and terms."""
