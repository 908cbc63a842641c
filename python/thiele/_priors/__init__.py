"""The distribution of columns that nobody observes, as nodes and weights."""
