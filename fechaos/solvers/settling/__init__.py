"""The parts of `stationary`: its equation, its modes, its covariance, and the subspace for large meshes."""
