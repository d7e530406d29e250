"""Reporting a fit's progress, and keeping its best point where an interruption cannot lose it."""

import time
from collections.abc import Callable

from ..._errors import CTBNError, warn_caller
from ..._io.files import PathLike
from ..._io.model_writer import save
from .coordinates import Entries, Point
from .solution import require_in_range

Progress = Callable[[int, float | None], object]
_SECONDS_BETWEEN_SAVES = 30


class Watch:
    """Call it with each iteration's values and log-likelihood. Leaving it by an interrupt saves."""

    def __init__(
        self, entries: Entries, progress: Progress | None, checkpoint: PathLike | None
    ) -> None:
        self.entries, self.progress, self.checkpoint = entries, progress, checkpoint
        self.values, self.best, self.iteration = entries.start, None, 0
        self.saved = time.monotonic()

    def __call__(self, values: Point, log_likelihood: float | None) -> None:
        self.iteration += 1
        if log_likelihood is None or self.best is None or log_likelihood > self.best:
            self.values, self.best = values, log_likelihood
        if time.monotonic() > self.saved + _SECONDS_BETWEEN_SAVES:
            self.save()
        if self.progress is not None:
            self.progress(self.iteration, self.best)

    def __enter__(self) -> "Watch":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is not None and not issubclass(kind, Exception):
            self.save()

    def save(self) -> None:
        self.saved = time.monotonic()
        try:
            if self.checkpoint is not None:
                require_in_range(self.entries, self.values)  # or a rate would be saved as 0
                save(self.entries.network(self.values), self.checkpoint)
        except CTBNError as error:  # no reason to give up the fit itself
            warn_caller(f"the best point so far was not saved: {error}")
