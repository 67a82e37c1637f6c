"""The layout of saved solutions, with every key written out."""
