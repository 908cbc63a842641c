"""What a stress is, and what it makes of a model, of interest and of a contract."""
