"""The checks of time grids."""
