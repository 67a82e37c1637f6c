"""Mesh files in; ParaView and HDF5 files out."""
