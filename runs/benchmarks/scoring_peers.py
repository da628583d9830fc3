"""Closed-loop episodes in python-control and in JAX, as peers of `evaluate` for speed.py."""

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)

# For each system: the agent, and the peers' own copies of the equations and of the observables.
CASES = {
    "UnstableManifold": (
        "kooc",
        lambda x1, x2, u: (-0.1 * x1, x2 - x1**2 + u),
        lambda x1, x2: (x1, x2, x1**2),
    ),
    "BilinearManifold": (
        "lqr",
        lambda x1, x2, u: (0.1 * x1 + u, x1**2 - x2),
        lambda x1, x2: (x1, x2),
    ),
    "Duffing": (
        "lqr",
        lambda x1, x2, u: (x2, x1 - x1**3 - 0.5 * x2 + u),
        lambda x1, x2: (x1, x2),
    ),
    "Pendulum": (
        "lqr",
        lambda x1, x2, u: (x2, jnp.sin(x1) - 0.1 * x2 + u),
        lambda x1, x2: (x1, x2),
    ),
}


def python_control_episodes(system, law, rates, starts):
    import control

    def update(t, y, _, parameters):
        u = np.clip(law(y[0], y[1]), *system.limits[0])
        return [*rates(y[0], y[1], u), y[0] ** 2 + y[1] ** 2 + u**2]

    loop = control.nlsys(update, None, states=3, inputs=0)
    times = system.dt * np.arange(system.steps + 1)
    return lambda: [control.input_output_response(loop, times, 0, [*x, 0]) for x in starts]


def jax_episodes(system, law, rates, starts, by_columns):
    """Two Runge-Kutta 4 substeps with the input held, and no check of errors or bounds.

    The usual form maps a scan of one state vector over the starts. XLA does better when each
    component is an array of its own, so that form is raced too.
    """
    substeps = 2
    h, pack = system.dt / substeps, tuple if by_columns else jnp.stack

    def step(y, _):
        u = jnp.clip(law(y[0], y[1]), *system.limits[0])

        def slope(y, k=(0, 0, 0), share=0.0):
            x1, x2 = y[0] + share * k[0], y[1] + share * k[1]
            return pack((*rates(x1, x2, u), x1**2 + x2**2 + u**2))

        for _ in range(substeps):
            k1 = slope(y)
            k2 = slope(y, k1, h / 2)
            k3 = slope(y, k2, h / 2)
            k4 = slope(y, k3, h)
            y = jax.tree.map(
                lambda y, a, b, c, d: y + h / 6 * (a + 2 * (b + c) + d), y, k1, k2, k3, k4
            )
        return y, None

    def episode(y):
        return jax.lax.scan(step, y, None, length=system.steps)[0][2]

    run = jax.jit(episode if by_columns else jax.vmap(episode))
    first = jnp.pad(starts, ((0, 0), (0, 1)))
    first = tuple(first.T) if by_columns else first
    return lambda: run(first).block_until_ready()
