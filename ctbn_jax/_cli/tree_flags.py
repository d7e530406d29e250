"""The flags of `--method clique-tree`."""

import argparse
from typing import Any


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pass


def read_method(arguments: argparse.Namespace) -> Any:
    raise NotImplementedError
