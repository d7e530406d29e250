"""The flags of the sampling methods."""

import argparse
from typing import Any


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pass


def read_method(arguments: argparse.Namespace) -> Any:
    raise NotImplementedError
