"""The sparse LU with its block solve, and low-rank tools."""
