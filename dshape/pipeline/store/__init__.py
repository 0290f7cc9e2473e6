"""Private: keeps the work of a run on disk, each entry under what it depends on."""
