"""The sparse LU and its block solve. `block` is the way in."""
