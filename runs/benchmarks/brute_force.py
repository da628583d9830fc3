"""The optimal cost of a RandomPlant by brute force. It uses nothing of koopman_gym.

IPOPT solves a multiple-shooting problem from many guesses. On up to two states, one of them is the
episode of a dynamic programme on a fine grid, which looks at every route there is.
"""

import itertools

import casadi
import numpy as np
import sympy
from scipy import sparse

CONSTANT_GUESSES, LINE_GUESSES, RANDOM_GUESSES, SIFTED_GUESSES = 4, 2, 4, 6
ROLLOUTS = 3000
GRID_POINTS = {1: 2001, 2: 181}
INPUT_POINTS = {1: 31, 2: 7}
SUBSTEPS, FINE_SUBSTEPS = 2, 12
IPOPT = {
    "print_time": False,
    "show_eval_warnings": False,
    "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-6, "max_iter": 120},
}


def wrapped(angle, library):
    return library.arctan2(library.sin(angle), library.cos(angle))


def stepper(plant, library, substeps):
    """(x, u) -> (next x, cost) by Runge-Kutta 4, on lists of NumPy arrays or CasADi symbols."""
    functions = {name: getattr(library, name) for name in ("sin", "cos", "tanh", "exp")}
    rates = sympy.lambdify([plant.states, plant.inputs], plant.rates, [functions])
    h = plant.dt / substeps

    def slopes(x, u):
        errors = [wrapped(v, library) if a else v for v, a in zip(x, plant.angle, strict=False)]
        cost = sum(w * v**2 for w, v in zip([*plant.Q, *plant.R], [*errors, *u], strict=True) if w)
        return [*rates(x[:-1], u), cost]

    def moved(x, slope, time):
        return [value + time * rate for value, rate in zip(x, slope, strict=True)]

    def step(x, u):
        x, u = [*x, 0.0], list(u)
        for _ in range(substeps):
            k1 = slopes(x, u)
            k2 = slopes(moved(x, k1, h / 2), u)
            k3 = slopes(moved(x, k2, h / 2), u)
            k4 = slopes(moved(x, k3, h), u)
            for slope, share in ((k1, 1 / 6), (k2, 1 / 3), (k3, 1 / 3), (k4, 1 / 6)):
                x = moved(x, slope, share * h)
        return x[:-1], x[-1]

    return step


def rollouts(plant, start, inputs):
    """States (count, steps + 1, n) and costs (count,) of inputs (count, steps, m)."""
    step = stepper(plant, np, SUBSTEPS)
    states, total = [np.tile(start[:, None], len(inputs))], 0
    for u in inputs.transpose(1, 2, 0):
        reached, cost = step(states[-1], u)
        states.append(np.array(reached))
        total = total + cost
    return np.transpose(states, (2, 0, 1)), total


def ipopt(plant, substeps):
    """(states, inputs) -> (cost, states, inputs). The cost is infinite if IPOPT fails."""
    n, m, steps = len(plant.states), len(plant.inputs), plant.steps
    x, u = casadi.SX.sym("x", n), casadi.SX.sym("u", m)
    reached, cost = stepper(plant, casadi, substeps)(casadi.vertsplit(x), casadi.vertsplit(u))
    step = casadi.Function("step", [x, u], [casadi.vertcat(*reached), cost], {"cse": True})
    start, unknowns = casadi.MX.sym("start", n), casadi.MX.sym("unknowns", m + n, steps)
    ends, costs = step.map(steps)(casadi.horzcat(start, unknowns[m:, :-1]), unknowns[:m, :])
    problem = {"x": casadi.vec(unknowns), "p": start, "f": casadi.sum2(costs)}
    problem["g"] = casadi.vec(ends - unknowns[m:, :])
    solver = casadi.nlpsol("shooting", "ipopt", problem, IPOPT)
    low, high = np.tile(np.vstack([plant.limits, [[-np.inf, np.inf]] * n]).T, steps)

    def solve(states, inputs):
        guess = np.hstack([inputs, states[1:]]).ravel()
        answer = solver(x0=guess, p=states[0], lbx=low, ubx=high, lbg=0, ubg=0)
        found = answer["x"].full().reshape(steps, m + n)
        # An episode that obeys the equations counts, whether or not IPOPT had finished with it.
        obeys = np.abs(answer["g"].full()).max() < 1e-6
        cost = float(answer["f"]) if obeys else np.inf
        return cost, np.vstack([states[0], found[:, m:]]), found[:, :m]

    return solve


class DynamicProgramme:
    """Values on a grid over `box` (n, 2), by linear interpolation, for each step in turn."""

    def __init__(self, plant, box):
        self.plant, self.step = plant, stepper(plant, np, SUBSTEPS)
        n, m = len(plant.states), len(plant.inputs)
        self.box = np.where(plant.angle[:, None], [-np.pi, np.pi], box)
        self.points = GRID_POINTS[n]
        axes = [np.linspace(*ends, self.points) for ends in self.box]
        grid = np.array(np.meshgrid(*axes, indexing="ij")).reshape(n, -1)
        levels = [[0, *np.linspace(*ends, INPUT_POINTS[m])] for ends in plant.limits]
        self.choices = np.array(list(itertools.product(*levels)))
        ends, costs = zip(*(self.step(grid, u) for u in self.choices), strict=True)
        onward, costs = self.interpolation(np.hstack(ends)), np.array(costs)
        self.values = [np.zeros(grid.shape[1])]
        for _ in range(plant.steps - 1):
            totals = costs + (onward @ self.values[0]).reshape(costs.shape)
            self.values.insert(0, totals.min(axis=0))

    def interpolation(self, x):
        """The sparse matrix from values on the grid to values at x (n, count)."""
        x = np.where(self.plant.angle[:, None], wrapped(x, np), x)
        place = (x - self.box[:, :1]) / np.diff(self.box) * (self.points - 1)
        place = place.clip(0, self.points - 1 - 1e-9)
        cell = place.astype(int)
        corners = np.array(list(itertools.product((0, 1), repeat=len(x))))[:, :, None]
        weights = np.where(corners, place - cell, 1 - place + cell).prod(axis=1)
        columns = [np.ravel_multi_index(at, [self.points] * len(x)) for at in cell + corners]
        rows = np.arange(0, weights.size + 1, len(corners))
        shape = (x.shape[1], self.points ** len(x))
        return sparse.csr_array((weights.T.ravel(), np.transpose(columns).ravel(), rows), shape)

    def episode(self, start):
        states, inputs = [start], []
        for values in self.values:
            ends, costs = self.step(np.tile(states[-1][:, None], len(self.choices)), self.choices.T)
            best = np.argmin(costs + self.interpolation(np.array(ends)) @ values)
            states.append(np.array(ends)[:, best])
            inputs.append(self.choices[best])
        return np.array(states), np.array(inputs)


def random_inputs(plant, rng):
    """The first few are constant. The rest have up to eight levels, and half of those end at 0."""
    low, high = plant.limits.T
    levels = rng.uniform(1.2 * low, 1.2 * high, (ROLLOUTS, 9, len(low))).clip(low, high)
    switches = rng.random((ROLLOUTS, 1, 8)) * rng.uniform(0.3, 4, (ROLLOUTS, 1, 1))
    times = np.linspace(0, 1, plant.steps)[:, None]
    inputs = np.take_along_axis(levels, (switches < times).sum(axis=2)[..., None], axis=1)
    inputs *= times < rng.uniform(0, 2, (ROLLOUTS, 1, 1))
    shares = np.transpose([rng.permutation(np.linspace(0, 1, CONSTANT_GUESSES)) for _ in low])
    inputs[:CONSTANT_GUESSES] = (low + shares * (high - low))[:, None]
    return inputs


def straight_lines(plant, start):
    """To the target, quickly and then slowly. The slow one turns an angle the long way round."""
    turned = np.where(plant.angle & (plant.angle.cumsum() == 1), np.copysign(2 * np.pi, start), 0)
    for end, share in zip((0 * start, turned), np.linspace(0.2, 0.5, LINE_GUESSES), strict=True):
        way = np.minimum(np.linspace(0, 1 / share, plant.steps + 1), 1)[:, None]
        yield start + way * (end - start), np.zeros((plant.steps, len(plant.inputs)))


def brute_force(plant):
    """For each of the plant's starts, the lowest cost that was found."""
    rng = np.random.default_rng(0)
    solve, solve_finely = ipopt(plant, SUBSTEPS), ipopt(plant, FINE_SUBSTEPS)
    guesses, visited = [], []
    for start in plant.starts:
        inputs = random_inputs(plant, rng)
        states, costs = rollouts(plant, start, inputs)
        sifted = np.argsort(costs)[3 ** np.arange(SIFTED_GUESSES) - 1]
        chosen = [*range(CONSTANT_GUESSES + RANDOM_GUESSES), *sifted]
        guesses.append([*((states[i], inputs[i]) for i in chosen), *straight_lines(plant, start)])
        visited += [states.min(axis=(0, 1)), states.max(axis=(0, 1))]
    if len(plant.states) in GRID_POINTS:
        box = 1.2 * np.transpose([np.min(visited, axis=0), np.max(visited, axis=0)])
        programme = DynamicProgramme(plant, box + np.array([-0.5, 0.5]))
        for start, its_guesses in zip(plant.starts, guesses, strict=True):
            its_guesses.append(programme.episode(start))

    def lowest(its_guesses):
        answers = sorted((solve(*guess) for guess in its_guesses), key=lambda answer: answer[0])
        fine_costs = (solve_finely(states, inputs)[0] for _, states, inputs in answers)
        return next((cost for cost in fine_costs if np.isfinite(cost)), np.inf)

    return [lowest(its_guesses) for its_guesses in guesses]
