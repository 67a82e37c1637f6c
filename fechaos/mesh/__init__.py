"""A file in, a sound scikit-fem mesh out; and geometry on it."""
