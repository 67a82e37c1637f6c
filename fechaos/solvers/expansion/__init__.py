"""The work of `solve`: one chaos expansion from time 0."""
