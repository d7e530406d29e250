"""What a compiled program launches on a GPU, read from its scheduled HLO. It stands in for time.

Every instruction that does work is one launch, a copy included. The host waits for the card at each
branch, and on each turn of a loop whose number of turns the compiler does not know.
"""

import dataclasses
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

_NO_LAUNCH = {
    *("parameter", "constant", "tuple", "get-tuple-element", "bitcast"),
    *("while", "conditional", "call", "opt-barrier", "after-all", "add-dependency"),
    *("async-done", "fusion-done", "copy-done"),
}
_ADDED_BY_JAX = re.compile(r"closed_call|checkpoint|rematted_computation|cond|branch_\d+_fun")


class CountError(Exception):
    pass


class Block(NamedTuple):
    """Straight-line code, and the loops and branches that it runs."""

    kernels: int
    copies: int
    """Those of the kernels that only copy."""
    inner: tuple["Loop | Branch", ...]


class Loop(NamedTuple):
    op_name: str
    turns: int | None
    """None if the host must wait for the test on every turn."""
    body: Block
    test_kernels: int
    """They are shown in the outline, and are in no total."""

    @property
    def scopes(self) -> list[str]:
        """The `jax.named_scope`s around it, as far out as the next loop."""
        return _scopes(re.split(r"while/(?:body|cond)/", self.op_name)[-1])


class Branch(NamedTuple):
    op_name: str
    arms: tuple[Block, ...]
    """For `lax.cond`, the false one is first."""

    @property
    def scopes(self) -> list[str]:
        """The `jax.named_scope`s around it, as far out as the next loop or branch."""
        return _scopes(re.split(r"while/(?:body|cond)/|cond/branch_\w+/", self.op_name)[-1])


def _scopes(path: str) -> list[str]:
    """Transformations wrap a name, as in `transpose(jvp(name))`. A `jit` names a function."""
    names = re.findall(r"([\w.\-]+)\)*/", re.sub(r"jit\([^()]*\)", "", path))
    return [name for name in names if not _ADDED_BY_JAX.fullmatch(name)]


def parse(hlo: str) -> Block:
    """The entry of a program, from `Compiled.as_text()`."""
    computations: dict[str, list[tuple[str, str]]] = {}
    entry, current = None, []
    for line in hlo.splitlines():
        if start := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
            current = computations[start[2]] = []
            entry = start[2] if start[1] else entry
        elif step := re.match(r"\s+(?:ROOT )?%\S+ = .*? ([a-z][a-z\-]*)\((.*)", line):
            current.append((step[1], step[2]))
    if entry is None:
        raise CountError("the text has no entry computation")

    def called(rest: str, key: str) -> list[Block]:
        names = " ".join(re.findall(rf"\b{key}=(\{{[^}}]*|\S+)", rest))
        return [block(name) for name in re.findall(r"%([\w.\-]+)", names)]

    def block(name: str) -> Block:
        kernels, copies, inner = 0, 0, []
        for op, rest in computations[name]:
            kernels += op not in _NO_LAUNCH
            copies += op in ("copy", "copy-start")
            op_name = "".join(re.findall(r'op_name="([^"]*)"', rest)[:1])
            if op == "while":
                known = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
                (body,), (test,) = called(rest, "body"), called(rest, "condition")
                inner.append(Loop(op_name, int(known[1]) if known else None, body, test.kernels))
            elif op == "conditional":
                keys = ("false_computation", "true_computation", "branch_computations")
                inner.append(Branch(op_name, tuple(a for key in keys for a in called(rest, key))))
            elif op == "call":
                (own,) = called(rest, "to_apply")
                kernels, copies = kernels + own.kernels, copies + own.copies
                inner += own.inner
        return Block(kernels, copies, tuple(inner))

    return block(entry)


def outline(block: Block, label: str = "entry", depth: int = 0) -> str:
    """A line for each loop and each arm of a branch, with what it launches itself."""
    lines = [f"{'  ' * depth}{label}: {block.kernels} kernels ({block.copies} copies)"]
    for part in block.inner:
        name = f" [{'/'.join(part.scopes)}]" if part.scopes else ""
        if isinstance(part, Branch):
            arms = {f"branch{name}, arm {index}": arm for index, arm in enumerate(part.arms)}
        elif part.turns is None:
            arms = {f"loop{name} with a wait and a test of {part.test_kernels}": part.body}
        else:
            arms = {f"loop{name} of {part.turns}": part.body}
        lines += [outline(arm, label, depth + 1) for label, arm in arms.items()]
    return "\n".join(lines)


def loops(block: Block, scope: str) -> Iterator[Loop]:
    """Every loop in this scope, at any depth."""
    for part in block.inner:
        if isinstance(part, Loop) and scope in part.scopes:
            yield part
        for inside in (part.body,) if isinstance(part, Loop) else part.arms:
            yield from loops(inside, scope)


class Total(NamedTuple):
    launches: int
    copies: int
    waits: int
    steps: int


@dataclasses.dataclass(frozen=True)
class Limit:
    """Bounds on one turn of a loop, with all that it runs, or on the whole program."""

    loop: str | None = None
    """A scope. If several loops are in it, the bounds hold for each."""
    step: str | None = None
    """The scope of an inner loop whose turns are the steps. By default they are those of `loop`."""
    unrolled: int = 1
    """The steps in each of those turns."""
    turns: Mapping[str, int] = dataclasses.field(default_factory=dict)
    """By scope, for each inner loop whose turns depend on the data."""
    arms: Mapping[str, int] = dataclasses.field(default_factory=dict)
    """By scope, the arm that a branch takes. Any other branch counts as its worst."""
    most_launches: float | None = None
    most_waits: float | None = None
    most_copies: float | None = None
    most_kernels_per_step: float | None = None
    least_steps_per_wait: float | None = None

    def check(self, program: Block) -> tuple[bool, str]:
        """Whether the bounds hold, and the figures that they bound."""
        label = self.loop or "in all"
        try:
            found = self._figures(program)
        except CountError as error:
            return False, f"{label}: {error}"
        passed, texts = True, []
        for key in found[0]:
            if (bound := getattr(self, key)) is None:
                continue
            side, *words = key.split("_")
            worst = (max if side == "most" else min)(figures[key] for figures in found)
            holds = worst <= bound if side == "most" else worst >= bound
            passed &= holds
            miss = "" if holds else f" (must be at {side} {bound:g})"
            texts.append(f"{round(worst, 2):g} {' '.join(words)}{miss}")
        return passed and bool(texts), f"{label}: {', '.join(texts) or 'the limit has no bound'}"

    def _figures(self, program: Block) -> list[dict[str, float]]:
        whole = [Loop("", 1, program, 0)]
        if not (chosen := whole if self.loop is None else [*loops(program, self.loop)]):
            raise CountError("no loop is in this scope")
        found = []
        for loop in chosen:
            total = self.total(loop.body)
            steps = self.unrolled * (total.steps if self.step else 1)
            if not steps:
                raise CountError(f"it does not always run a loop in the scope {self.step}")
            # The host may wait as soon as a loop of known length ends.
            together = loop.turns or 1
            found.append(
                {
                    "most_launches": total.launches,
                    "most_waits": total.waits + (loop.turns is None),
                    "most_copies": total.copies,
                    "most_kernels_per_step": total.launches / steps,
                    "least_steps_per_wait": together * steps / (together * total.waits + 1),
                }
            )
        return found

    def total(self, block: Block) -> Total:
        """All that one run of a block does."""
        parts = [Total(block.kernels, block.copies, 0, 0), *map(self._part, block.inner)]
        return Total(*map(sum, zip(*parts, strict=True)))

    def _part(self, part: Loop | Branch) -> Total:
        if isinstance(part, Branch):
            taken = [part.arms[self.arms[scope]] for scope in part.scopes if scope in self.arms]
            launches, copies, waits, steps = zip(*map(self.total, taken or part.arms), strict=True)
            return Total(max(launches), max(copies), max(waits) + 1, min(steps))
        stated = [self.turns[scope] for scope in part.scopes if scope in self.turns]
        if part.turns is None and not stated:
            raise CountError(f"the turns of the loop {part.op_name} are not known")
        turns = stated[-1] if part.turns is None else part.turns
        body = self.total(part.body) if turns else Total(0, 0, 0, 0)
        waits = turns * body.waits + (turns + 1 if part.turns is None else 0)
        steps = turns * (1 if self.step in part.scopes else body.steps)
        return Total(turns * body.launches, turns * body.copies, waits, steps)
