"""The bridge from one valuation's reserve to the next."""
