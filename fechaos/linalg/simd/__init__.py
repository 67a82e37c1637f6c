"""Compiled kernels, and the vector instructions under them."""
