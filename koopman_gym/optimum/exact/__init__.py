"""Optima in closed form, where a Koopman-invariant subspace makes the problem linear-quadratic."""

from koopman_gym.optimum.exact.riccati import ExactOptimum, has_exact_optimum

__all__ = ["ExactOptimum", "has_exact_optimum"]
