"""The drivers: solve, march, probes, the subspace, error control and distribution."""
