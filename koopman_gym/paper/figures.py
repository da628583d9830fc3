"""The paper's figures."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from koopman_gym.analysis.analysis import analyze
from koopman_gym.analysis.checks import free_motion
from koopman_gym.paper import control_example
from koopman_gym.plots.episodes import trajectory_figure
from koopman_gym.systems.lookup import load_system
from koopman_gym.systems.system import System
from koopman_gym.values import Array

RED, BLUE, GREEN = "#d62728", "#1f77b4", "#2a9d5c"


def slow_manifolds() -> Figure:
    figure = Figure(figsize=(12, 5.4), layout="constrained")
    cases = (("QuadraticManifold", "x_1^2"), ("QuarticManifold", "x_1^4 - 2x_1^2"))
    for axes, (name, curve) in zip(figure.subplots(1, 2), cases, strict=True):
        system, x1 = load_system(name), np.linspace(-2, 2, 300)
        for start in [(x, y) for x in np.linspace(-1.9, 1.9, 12) for y in (-2, 4)]:
            path = _motion(system, start, 600)
            axes.plot(*path.T, color=BLUE, linewidth=1, alpha=0.8)
            axes.annotate("", path[5], path[4], arrowprops={"arrowstyle": "-|>", "color": BLUE})
        # Where x2 rests, x2 = P(x1); the rate at x2 = 0 is -lam P(x1).
        rest = -system.f(np.column_stack([x1, 0 * x1]), [0])[:, 1] / system.parameters["lam"]
        axes.plot(x1, rest, "--", color=RED, linewidth=2.5, label=f"$P = {curve}$")
        axes.plot([], [], color=BLUE, label="trajectories")
        axes.plot(0, 0, "ko", label="fixed point")
        axes.set(xlabel="$x_1$", ylabel="$x_2$", xlim=(-2, 2), ylim=(-2, 4))
        axes.set_title(r"$\dot x_1 = \mu x_1, \quad \dot x_2 = \lambda\,(x_2 - P(x_1))$")
        axes.legend(loc="upper center", framealpha=1)
    figure.suptitle(r"Fast motion onto a slow manifold ($\mu = -0.05$, $\lambda = -1$)")
    return figure


def lifted_space() -> Figure:
    analysis = analyze("QuadraticManifold")
    assert analysis.model is not None
    b, floor = -analysis.eigenfunctions[-1].weights[2], -1.0
    figure = Figure(figsize=(12, 7.5))
    axes: Any = figure.add_axes((0.2, 0.03, 0.76, 0.92), projection="3d", computed_zorder=False)
    y1, free = np.meshgrid(np.linspace(-2, 2, 60), [-1.0, 4.0])
    flat = np.meshgrid([-2.6, 2.6], [0.0, 4.0])
    surfaces = (
        (RED, (y1, y1**2, free), "attracting manifold, $y_2 = y_1^2$"),
        (BLUE, (y1, free, y1**2), "where lifted states lie, $y_3 = y_1^2$"),
        (GREEN, (*flat, flat[1] / b), "slow subspace, $y_2 = b\\,y_3$"),
    )
    for colour, surface, _ in surfaces:
        axes.plot_surface(*surface, color=colour, alpha=0.2, linewidth=0, shade=False)
        for edge in (0, -1):
            axes.plot(*(part[edge] for part in surface), color=colour, linewidth=1)
            axes.plot(*(part[:, edge] for part in surface), color=colour, linewidth=1)
    for start in ((1.0, -1.0), (1.5, -1.0), (2.0, -1.0)):
        path = analysis.model.lift(_motion(analysis.system, start, 1000))
        axes.plot(*path.T, color="black", linewidth=2.2)
        axes.plot(*path[0], "o", color="black")
        axes.plot(*path[:, :2].T, floor, "--", color="0.4", linewidth=1.3)
    axes.set(xlim=(-3, 3), ylim=(-1, 4), zlim=(floor, 4))
    axes.set(xlabel="$y_1 = x_1$", ylabel="$y_2 = x_2$", zlabel="$y_3 = x_1^2$")
    axes.view_init(elev=17, azim=-62)
    keys = [
        *(Patch(color=colour, alpha=0.4, label=label) for colour, _, label in surfaces),
        Line2D([], [], color="black", linewidth=2.2, label="trajectories of the linear model"),
        Line2D([], [], color="0.4", linestyle="--", label="the same in the $(x_1, x_2)$ plane"),
    ]
    figure.legend(handles=keys, loc="upper left", bbox_to_anchor=(0.01, 0.94), frameon=False)
    figure.suptitle("In three observables the nonlinear flow is linear")
    return figure


def lqr_against_kooc() -> Figure:
    episodes = {name.upper(): control_example.run(name).trajectory for name in ("lqr", "kooc")}
    figure = trajectory_figure(control_example.SYSTEM, episodes, None, "", as_in_paper=True)
    ratio = episodes["KOOC"].cost / episodes["LQR"].cost
    figure.suptitle(f"Under continuous feedback, KOOC costs {ratio:.2f} of what LQR does")
    return figure


def logistic_truncations() -> Figure:
    figure = _truncations(load_system("LogisticMap"), 0.1, 8, (2, 4, 8, 16, 32), (-0.3, 1.3))
    figure.suptitle("Logistic map, $r = 3.8$: doubling the order buys one more exact step")
    return figure


def blowup_truncations() -> Figure:
    system = load_system("FiniteTimeBlowup", dt=0.01, bounds=100)
    figure = _truncations(system, 0.5, 190, (2, 4, 8, 16, 32), (0, 8))
    figure.suptitle(
        r"$\dot x = x^2$: the truncations converge with rank, up to the blow-up at $t = 2$"
    )
    return figure


FIGURES: dict[str, Callable[[], Figure]] = {
    figure.__name__.replace("_", "-"): figure
    for figure in (
        slow_manifolds,
        lifted_space,
        lqr_against_kooc,
        logistic_truncations,
        blowup_truncations,
    )
}


def _motion(system: System, start: Any, steps: int) -> Array:
    return np.vstack([start, free_motion(system, np.array(start, dtype=float), steps)])


def _truncations(
    system: System, start: float, steps: int, orders: tuple[int, ...], view: tuple[float, float]
) -> Figure:
    figure = Figure(figsize=(12, 4.8), layout="constrained")
    paths, errors = figure.subplots(1, 2)
    times, truth = system.dt * np.arange(steps + 1), _motion(system, [start], steps)[:, 0]
    marks: dict[str, Any] = {"marker": "o", "markersize": 5} if system.discrete else {}
    paths.plot(times, truth, color="0.8", linewidth=8, label="true", solid_joinstyle="round")
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(orders)))
    for order, colour in zip(orders, colours, strict=True):
        path = np.append(start, analyze(system).carleman(order).predict([start], steps))
        style = {"color": colour, "zorder": 100 - order, **marks}
        paths.plot(times, np.clip(path, -1e3, 1e3), label=f"order {order}", **style)
        errors.semilogy(times, np.clip(np.abs(path - truth), 1e-9, 1e9), **style)
    label = "step" if system.discrete else "$t$"
    paths.set(xlabel=label, ylabel="$x$", ylim=view, title=f"Trajectory from $x = {start}$")
    errors.set(
        xlabel=label,
        ylabel="absolute error",
        ylim=(3e-10, 1e3),
        title="Error, floored at $10^{-9}$",
    )
    figure.legend(loc="outside right center", frameon=False)
    return figure
