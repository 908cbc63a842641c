"""Tables of rates and improvement scales, from files."""
