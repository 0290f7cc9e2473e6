"""Private: the vector code of the estimator's transforms and products."""
