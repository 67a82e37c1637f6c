"""Integrals over the cells and facets of a basis, and the norms that they give."""
