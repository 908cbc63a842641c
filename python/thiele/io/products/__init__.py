"""Product files: a contract, its basis and scenarios, in TOML."""
