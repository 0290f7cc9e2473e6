"""Private: takes a run from its inputs, through its graph and store, to its result."""
