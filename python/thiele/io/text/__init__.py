"""Files as cells: delimited text, Parquet, and the numbers that are written in them."""
