"""Reading an experiment's settings from `configs/`."""

import argparse
from pathlib import Path
from typing import Any

import yaml

ROOT = Path(__file__).resolve().parent.parent


def read_settings(path: Path) -> dict[str, Any]:
    return yaml.safe_load(path.read_text(encoding="utf-8"))


def start(name: str, description: str | None) -> tuple[dict[str, Any], Path]:
    """An experiment's settings and output folder, from the command line. Turns on float64."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--config", type=Path, default=ROOT / "configs" / f"{name}.yaml")
    parser.add_argument("--out", type=Path, default=Path("results"), help="default: results")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    import jax

    jax.config.update("jax_enable_x64", True)
    return read_settings(arguments.config), arguments.out
