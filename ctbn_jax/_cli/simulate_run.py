"""The work of `ctbn simulate`: stream the paths into a summary and, if asked, into a file."""

import argparse
import hashlib
import itertools
import json
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import jaxlib
import numpy as np

from .. import __version__
from .._data.paths import Rows, row_blocks
from .._data.statistics import from_flat
from .._io.model_writer import to_dict
from .._io.path_writer import Parquet, table_format, write_rows
from .._io.resumable import resumable
from .._jax.devices import as_mesh
from .._model.flat import rate_cells
from .._model.network import Network
from .._simulate.gather import in_chunks
from .._simulate.simulate import prepare
from .._simulate.stream import Part, stream
from .arguments import read_key
from .output import progress

_CHECKPOINT_SECONDS = 2.0
_ROUNDING_SETTINGS = (  # they change how arithmetic is compiled, and so a time's last digit
    "jax_default_matmul_precision",
    "jax_disable_jit",
    "jax_disable_most_optimizations",
    "jax_exec_time_optimization_effort",
    "jax_optimization_level",
)


class Run:
    """`done` paths have gone into `total` so far."""

    def __init__(self, net: Network, arguments: argparse.Namespace) -> None:
        self.net, self.arguments, self.done = net, arguments, 0
        self.key = read_key(arguments)
        self.plan, self.count, self.first = prepare(
            net, self.key, arguments.horizon, arguments.paths, arguments.first_path
        )
        cells = rate_cells(net.structure)
        self.total = from_flat(net.structure, np.zeros(cells.count), np.zeros(cells.entries))

    def parts(self, events: bool) -> Iterator[tuple[int, Part]]:
        """Each remaining part, with the index of its first path."""
        if not (left := self.count - self.done):
            return
        mesh = as_mesh(jax.local_devices()[: self.arguments.devices])
        parts = stream(
            self.plan,
            mesh,
            self.first + self.done,
            left,
            events=events,
            statistics=True,
            allowed=self.arguments.max_events,
        )
        with progress("simulating", left, " paths") as advance:
            for part in itertools.chain.from_iterable(parts):
                start, self.done = self.first + self.done, self.done + len(part.counts)
                self.total += part.statistics
                yield start, part
                advance(len(part.counts))

    def write(self, out: str) -> None:
        variables = self.net.structure.variables
        form = table_format(out, variables, self.arguments.id, self.arguments.time)
        if Path(out).exists() and not Path(out).is_file():  # a pipe cannot be resumed
            blocks = (rows for pair in self.parts(True) for rows in self._rows(*pair))
            return write_rows(form, blocks, out)
        convert = form.convert if isinstance(form, Parquet) else None
        with resumable(out, self._job(), convert) as draft:
            if draft.saved is None:
                draft.file.write(form.header)
            else:
                self.done, *leaves = draft.saved
                self.total = jax.tree.structure(self.total).unflatten(map(np.array, leaves))
                print(f"ctbn: resuming {out} after {self.done:,} paths", file=sys.stderr)
            due = time.monotonic() + _CHECKPOINT_SECONDS
            for first, part in self.parts(True):
                draft.file.writelines(map(form.encode, self._rows(first, part)))
                if time.monotonic() >= due or self.done == self.count:
                    draft.checkpoint(
                        [self.done, *(x.tolist() for x in jax.tree.leaves(self.total))]
                    )
                    due = time.monotonic() + _CHECKPOINT_SECONDS

    def _rows(self, first: int, part: Part) -> Iterator[Rows]:
        for paths in in_chunks(self.net.structure.variables, part.record):
            yield from row_blocks(paths, first)
            first += len(paths.initial)

    def _job(self) -> str:
        """A digest of all that the file's content depends on."""
        names = ("seed", "horizon", "paths", "first_path", "id", "time")
        settings = [getattr(self.arguments, name) for name in names]
        versions = [__version__, jax.__version__, jaxlib.__version__]
        # The keys themselves show every setting that changes what a seed means.
        keys = [half.tolist() for half in self.plan.keys]
        rounding = [str(getattr(jax.config, name, None)) for name in _ROUNDING_SETTINGS]
        compiler = [jax.local_devices()[0].device_kind, os.environ.get("XLA_FLAGS", ""), *rounding]
        text = json.dumps([to_dict(self.net), settings, versions, keys, compiler])
        return hashlib.sha256(text.encode()).hexdigest()
