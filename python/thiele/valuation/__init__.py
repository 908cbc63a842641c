"""Values, reserves, cash flows and life tables, for one policy or a portfolio."""
