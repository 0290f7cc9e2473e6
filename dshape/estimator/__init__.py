"""Private: computes the numerator, Q and the Fisher matrix from templates and skies."""
