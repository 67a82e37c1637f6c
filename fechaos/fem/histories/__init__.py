"""Data that vary in time, resolved as sums of fixed shapes times piecewise linear signals."""
