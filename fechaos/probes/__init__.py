"""What single paths measure: sensitivity, the subspace, and errors."""
