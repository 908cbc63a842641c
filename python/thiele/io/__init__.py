"""Files: products, policies, tables, curves and results."""
