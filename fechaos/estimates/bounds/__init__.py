"""A priori bounds."""
