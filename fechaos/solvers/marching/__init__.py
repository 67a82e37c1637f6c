"""The work of `march`: a new expansion in each window."""
