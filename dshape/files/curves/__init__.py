"""Private: turns tables into beams, noise and theory spectra."""
