"""Private: harmonics, pixel grids, weighting and simulated skies, on arrays alone."""
