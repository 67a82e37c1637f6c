"""Index sets, Hermite polynomials and the S-system stepper."""
