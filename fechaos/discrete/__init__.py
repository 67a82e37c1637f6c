"""A problem on a time grid: its system, its random variables and its chaos coefficients."""
