"""Observables, invariant subspaces and the linear-quadratic problems on them."""
