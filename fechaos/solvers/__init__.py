"""`solve` and `march`."""
