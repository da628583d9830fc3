"""Sparse equations in the measured states, and the invariant subspace that they span."""
