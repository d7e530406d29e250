"""Choose the drug's uptake rates with Optax: the least pain, within a limit on drowsiness."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

import ctbn_jax as ctbn
from ctbn_jax._plot.canvas import canvas, colour, save_figure
from experiments.settings import start

Hours = Callable[[Float[Array, " rate"]], Float[Array, " 2"]]


def hours_of(settings: dict[str, Any]) -> Hours:
    """The expected hours in pain and drowsy, as a function of the chosen rates."""
    net = ctbn.load(settings["model"])

    def hours(rates: Float[Array, " rate"]) -> Float[Array, " 2"]:
        design = ctbn.what_if(net, rates=dict(zip(settings["rates"], rates, strict=True)))
        expected = ctbn.expected_statistics(design, settings["horizon"])
        return jnp.stack([expected.time[name][..., 1].sum() for name in ("Pain", "Drowsy")])

    return jax.jit(hours)


def optimise(hours: Hours, settings: dict[str, Any]) -> Float[Array, "step rate"]:
    """Descent on the log rates, with the limit as an augmented Lagrangian. Returns every step."""
    low, high = jnp.log(jnp.array(list(settings["rates"].values()))).T
    rounds, steps, penalty = settings["rounds"], settings["steps"], settings["penalty"]
    # Along the limit the loss is a long, flat valley, which momentum follows and Adam does not.
    descent = optax.sgd(settings["learning_rate"], momentum=0.9, nesterov=True)
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), descent)

    def loss(logs: Array, price: Array) -> tuple[Array, Array]:
        pain, drowsy = hours(jnp.exp(logs))
        raised = jnp.maximum(price + penalty * (drowsy - settings["drowsy_limit"]), 0)
        return pain + raised**2 / (2 * penalty), raised

    @jax.jit
    def step(logs: Array, state: Any, price: Array) -> tuple[Array, Any, Array]:
        gradient, raised = jax.grad(loss, has_aux=True)(logs, price)
        updates, state = optimiser.update(gradient, state)
        return jnp.clip(logs + updates, low, high), state, raised

    path, price = [(low + high) / 2], jnp.zeros(())
    state, raised = optimiser.init(path[0]), price
    for _ in range(rounds):
        for _ in range(steps):
            logs, state, raised = step(path[-1], state, price)
            path.append(logs)
        price = raised
    return np.exp(np.stack(path))


def run(settings: dict[str, Any], out: Path) -> dict[str, Any]:
    hours, limit = hours_of(settings), settings["drowsy_limit"]
    path = optimise(hours, settings)
    axes = [np.geomspace(*ends, settings["grid"]) for ends in settings["rates"].values()]
    grid = np.array([[hours(np.array([x, y])) for x in axes[0]] for y in axes[1]])
    pain, drowsy = hours(path[-1]).tolist()
    draw(settings, axes, grid, path, out / "dosing.png")
    return {
        **dict(zip(settings["rates"], path[-1].tolist(), strict=True)),
        "hours in pain": pain,
        "hours drowsy": drowsy,
        "least pain on the grid, within the limit": grid[grid[..., 1] <= limit, 0].min(),
    }


def draw(settings: dict[str, Any], axes: list[Any], grid: Any, path: Any, target: Path) -> None:
    with canvas(6.5, 4.2) as figure:
        panel = figure.subplots()
        pain = panel.contourf(*axes, grid[..., 0], levels=12, cmap="Blues")
        figure.colorbar(pain, label="expected hours in pain")
        limit = panel.contour(*axes, grid[..., 1], [settings["drowsy_limit"]], colors=[colour(1)])
        steps = panel.plot(*path.T, color="black", linewidth=1)[0]
        best = panel.plot(*path[-1], "*", color=colour(3), ms=14, mec="black", clip_on=False)[0]
        figure.legend(
            [limit.legend_elements()[0][0], steps, best],
            ["the limit on drowsiness", "the steps", "the design"],
            loc="outside upper center",
            ncols=3,
        )
        first, second = settings["rates"]
        panel.set(xscale="log", yscale="log", xlabel=first, ylabel=second)

    save_figure(figure, target)


if __name__ == "__main__":
    for label, value in run(*start("dosing", __doc__)).items():
        print(f"{label}: {value:.6g}")
