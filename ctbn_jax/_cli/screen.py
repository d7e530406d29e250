"""One number with each variable held in each state in turn, the largest change first.

examples:
  ctbn screen drug Pain=yes@3
  ctbn screen drug Pain=yes@3 --try Uptake=no --try Uptake=yes Eating=no
  ctbn screen drug Pain=yes@3 --state no --method simulation --samples 20000
"""

import argparse

import ctbn_jax as ctbn

from .._errors import CTBNError, error_context, quoted
from .._text import number, printable
from . import arguments as shared
from . import target_flags
from .output import figure, print_json, print_table, working_on


def add_arguments(parser: argparse.ArgumentParser) -> None:
    target_flags.add_arguments(parser)
    add = parser.add_argument_group("what to try").add_argument
    add(
        "--try",
        dest="tried",
        metavar="VAR=STATE",
        nargs="+",
        action="append",
        default=[],
        help="hold these together; repeatable (default: every state of every variable)",
    )
    add("--state", help="hold each variable that has this state in it, as 0 knocks out a gene")
    add("--top", type=int, default=15, metavar="N", help="holds to list; 0 is all")
    add("--seed", type=int, default=0, metavar="S", help="for the paths")


def run(arguments: argparse.Namespace) -> None:
    options = target_flags.read_method(arguments)
    target, net = target_flags.read_target(arguments), shared.load_model(arguments)
    with error_context("--try"):
        holds = [shared.read_holds(texts, net) for texts in arguments.tried]
    for name, variable in net.variables.items():
        wanted = (
            [arguments.state] if arguments.state else () if arguments.tried else variable.states
        )
        holds += [{name: state} for state in wanted if state in variable.states]
    if not holds:
        raise CTBNError(f"--state: no variable has the state {quoted(arguments.state)}")
    paths = options.get("samples", 0) * (len(holds) + 1)
    with error_context(arguments.model), working_on("computing", paths) as advance:
        found = ctbn.screen(net, target, holds, progress=advance, **options)
    errors = [None] * len(found.holds) if found.stderr is None else found.stderr.tolist()
    (_, value, error), *rows = zip(found.holds, found.values.tolist(), errors, strict=True)
    rows.sort(key=lambda row: 0 if row[1] == value else -abs(row[1] - value))
    if arguments.json:
        listed = [dict(zip(("hold", "value", "stderr"), row, strict=True)) for row in rows]
        print_json({"target": found.description, "value": value, "stderr": error, "holds": listed})
        return
    print(printable(f"{found.description}: {figure(value, error)}"), end="\n\n")
    shown = [
        [", ".join(map("=".join, hold.items())), figure(own, error), number(own - value)]
        for hold, own, error in rows[: arguments.top or None]
    ]
    print_table(["hold", "answer", "change"], shown)
    if len(shown) < len(rows):
        print(f"and {len(rows) - len(shown):,} more; --top 0 lists them all")
