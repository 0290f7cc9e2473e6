"""Private: computes the shapes of massive particles' exchange."""
