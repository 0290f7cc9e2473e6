"""Private: filters, radial rules, grids, kernels, the numerator, Q and the Fisher matrix."""
