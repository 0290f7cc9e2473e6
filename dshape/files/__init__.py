"""Private: turns users' files into arrays, and checks them against the model."""
