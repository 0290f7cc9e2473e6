"""Private: turns sky files into maps, masks and depths on the grid of the analysis."""
