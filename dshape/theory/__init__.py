"""Private: standard templates and exchange shapes."""
