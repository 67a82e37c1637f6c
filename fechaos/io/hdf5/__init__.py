"""Whole solutions in one HDF5 file."""
