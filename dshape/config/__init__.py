"""Private: parses and checks a configuration's keys."""
