"""Index sets and Hermite polynomials."""
