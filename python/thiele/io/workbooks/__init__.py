"""Workbooks as cells, in memory that follows the cells that they have."""
