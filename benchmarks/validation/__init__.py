"""Whether the estimator is right. Run each as ``python -m validation.NAME``; tests import them."""
