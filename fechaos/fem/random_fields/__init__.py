"""Noise that is correlated in space."""
