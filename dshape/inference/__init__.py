"""Private: measurements, covariances, fits and scans."""
