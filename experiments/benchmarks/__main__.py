"""Run benchmark suites, each a module here with its settings in `configs/benchmarks/`."""

import argparse
import dataclasses
import importlib
import json
import os
from pathlib import Path

import jax

from ctbn_jax._cli.output import print_table
from ctbn_jax._io.files import write_text
from experiments.benchmarks.harness import Report
from experiments.settings import ROOT, read_settings


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help="default: all")
    parser.add_argument("--configs", type=Path, default=ROOT / "configs" / "benchmarks")
    parser.add_argument("--out", type=Path, default=Path("results"), help="default: results")
    arguments = parser.parse_args()
    known = sorted(path.stem for path in arguments.configs.glob("*.yaml"))
    if unknown := set(arguments.suites) - set(known):
        parser.error(f"no suite {', '.join(sorted(unknown))}; choose from {', '.join(known)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    # On a GPU, this process would otherwise reserve the memory that the contenders need.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    for suite in arguments.suites or known:
        settings = read_settings(arguments.configs / f"{suite}.yaml")
        report = importlib.import_module(f".{suite}", __package__).run(settings, arguments.out)
        _publish(suite, report, arguments.out)


def _publish(suite: str, report: Report, out: Path) -> None:
    header = ["work", "cores", "compile (s)", "warm (s)", "peak (GB)"]
    rows = [
        [name, m.cores, *(float(f"{figure:.3g}") for figure in (m.compile, m.warm, m.peak))]
        for name, m in report.measurements.items()
    ]
    device = jax.devices()[0].device_kind
    print(f"\n{suite}: float64, JAX {jax.__version__} on {device}\n")
    print_table(header, rows)
    verdicts = [
        [t.name, float(f"{t.measured:.3g}"), t.at_least, t.at_most, "met" if t.met else "MISSED"]
        for t in report.targets
    ]
    if verdicts:
        print()
        print_table(["target", "measured", "at least", "at most", ""], verdicts)
    figures = {
        "jax": jax.__version__,
        "device": device,
        "measurements": [dict(zip(header, row, strict=True)) for row in rows],
        "targets": [dataclasses.asdict(target) for target in report.targets],
    }
    write_text(out / f"{suite}.json", json.dumps(figures, indent=1, default=float) + "\n")


if __name__ == "__main__":
    main()
