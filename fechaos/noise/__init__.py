"""Covariances, time bases and memory variables."""
