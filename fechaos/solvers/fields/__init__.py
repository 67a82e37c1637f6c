"""What `solve` and `march` do with terms that have `space`."""
