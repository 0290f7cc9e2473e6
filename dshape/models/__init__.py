"""Private: evaluates models of the shape on bins."""
