"""Private: makes separable templates from CAMB's transfer functions."""
