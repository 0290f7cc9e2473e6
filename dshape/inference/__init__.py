"""Private: fits models to a measured shape."""
