"""Private: reads FITS, NumPy, text and in-memory arrays, and what their headers state."""
