"""Operators on the full mesh and in a subspace, the sparse LU, and low-rank tools."""
