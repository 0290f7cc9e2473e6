"""Private: turns finished work into the result, its warnings and its report."""
