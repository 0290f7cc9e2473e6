"""Private: resolves a configuration, once, to frozen values and arrays."""
