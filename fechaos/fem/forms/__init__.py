"""The matrices and vectors of each part of the equation."""
