"""Optima in closed form, where a Koopman-invariant subspace makes the problem linear-quadratic."""
