"""The search for a subspace, and its check."""
