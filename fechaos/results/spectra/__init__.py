"""Spectra and autocovariances of a stationary state."""
