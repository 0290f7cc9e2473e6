"""Private: reading maps, masks, beams and spectra; weighting; Gaussian simulations."""
