"""`estimate_error` and `error_bounds`."""
