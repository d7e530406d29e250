"""How many arcs of a cyclic network `learn` finds in a panel, and how many it invents."""

import json
import time
from typing import Any

import numpy as np
import scipy.linalg
from tqdm import tqdm

import ctbn_jax as ctbn
from ctbn_jax._cli.output import print_table
from ctbn_jax._io.files import write_text
from experiments.settings import start


def simulate_panel(settings: dict[str, Any], subjects: int, seed: int) -> dict[str, np.ndarray]:
    """By SciPy alone, so that the data owe nothing to the library. Starts are uniform."""
    names = sorted({name for arc in settings["arcs"] for name in arc[:2]})
    joint = np.arange(2 ** len(names))
    is_on = {name: (joint >> bit) % 2 == 1 for bit, name in enumerate(names)}
    generator = np.zeros((len(joint), len(joint)))
    for bit, name in enumerate(names):
        ratios = [np.where(is_on[p], ratio, 1) for p, c, ratio in settings["arcs"] if c == name]
        onset = settings["rates"]["on"] * np.prod(ratios, axis=0)
        generator[joint, joint ^ 1 << bit] = np.where(is_on[name], settings["rates"]["off"], onset)
    generator -= np.diag(generator.sum(1))
    random, visits = np.random.default_rng(seed), settings["visits"]
    lengths = np.linspace(settings["gap"][0], settings["gap"][1], 101)
    cumulative = scipy.linalg.expm(lengths[:, None, None] * generator).cumsum(-1)[..., :-1]
    gaps = random.integers(len(lengths), size=(subjects, visits))
    states = [random.choice(joint, subjects)]
    for gap in gaps.T[1:]:
        states.append((cumulative[gap, states[-1]] < random.random((subjects, 1))).sum(1))
    rows = np.transpose(states).ravel()
    columns = {
        "id": np.repeat(np.arange(subjects), visits),
        "time": lengths[gaps].cumsum(1).ravel(),
    }
    return columns | {name: np.where(is_on[name][rows], "on", "off") for name in names}


def main() -> None:
    settings, out = start("panel_recovery", __doc__)
    truth, runs = {(parent, child) for parent, child, _ in settings["arcs"]}, {}
    for subjects in settings["subjects"]:
        runs[subjects] = []
        for repeat in tqdm(range(settings["repeats"]), desc=f"{subjects} subjects", delay=3):
            panel = simulate_panel(settings, subjects, settings["seed"] + repeat)
            began = time.perf_counter()
            arcs = set(ctbn.learn(panel, observed="panel").support)
            seconds = time.perf_counter() - began
            runs[subjects].append([len(arcs & truth), len(arcs - truth), arcs == truth, seconds])
    rows = [[subjects, *np.mean(own, axis=0)] for subjects, own in runs.items()]
    print_table(["subjects", "true arcs", "false arcs", "exact graph", "seconds"], rows)
    write_text(out / "panel-recovery.json", json.dumps({"settings": settings, "runs": runs}) + "\n")


if __name__ == "__main__":
    main()
