"""The entry point: parse the arguments, run one command, and turn a user's mistake into exit 2."""

import argparse
import gc
import importlib
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from .. import __version__
from .._errors import CTBNError, CTBNWarning, as_flags, index_of
from .._plot.canvas import check_target
from .output import guarded_stderr, guarded_stdout

COMMANDS = {
    "query": "probabilities of variables at given times, given observations",
    "stationary": "the long-run probabilities of variables",
    "passage": "when a set of states is first reached",
    "expect": "the expected time in each state, such as a life expectancy",
    "sensitivity": "which rates an answer depends on most",
    "screen": "an answer with each variable held in each state in turn",
    "simulate": "draw paths, and summarise them or write them as a table",
    "draft": "a first model from a table of data, and its table of transitions",
    "score": "the log-likelihood of a table of data",
    "fit": "estimate a model's rates from a table of data",
    "compare": "saved fits side by side, with likelihood-ratio tests",
    "prevalence": "observed against expected shares of each state over time",
    "predict": "each subject's hidden states, and a forecast",
    "learn": "find each variable's parents from complete paths or a panel",
    "show": "a model's variables, graph and rates",
    "convert": "translate a model or paths from or to another format",
}
"""Each is a module here with `add_arguments(parser)`, `run(arguments)`, and help as docstring."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise CTBNError(f"{message} (see `{self.prog} --help`)")


def run_process() -> NoReturn:
    """Run `main` as the whole process, without the time that Python would spend tidying up."""
    # Importing and tracing make millions of objects and almost no garbage.
    gc.set_threshold(1_000_000)
    code = main()
    gc.freeze()  # spares the collections at exit
    sys.exit(code)


def main(argv: Sequence[str] | None = None) -> int:
    flags = {}

    def say(kind: str, message: object) -> None:
        print(f"ctbn: {kind}: {as_flags(message, flags)}", file=sys.stderr)

    with guarded_stderr():
        try:
            with guarded_stdout(), warnings.catch_warnings():
                arguments = _parse(sys.argv[1:] if argv is None else list(argv))
                flags = arguments.flags
                warnings.simplefilter("always", CTBNWarning)
                warnings.showwarning = lambda message, *_, **__: say("warning", message)
                _run(arguments)
                for note in arguments.notes:
                    say("note", note)
        except CTBNError as error:
            say("error", error)
            return 2
        except KeyboardInterrupt:
            print("ctbn: interrupted", file=sys.stderr)
            return 130
        except BrokenPipeError:  # the reader, such as `head`, has seen enough
            return 141
    return 0


def _parse(argv: list[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="ctbn",
        description="Continuous time Bayesian networks: query, simulate and fit them.",
        epilog="Try: ctbn query drug Pain --at 1,2,6 --observe Hungry=no@1 --observe Drowsy=yes@3",
    )
    parser.add_argument("--version", action="version", version=f"ctbn {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    if not argv or argv[0].startswith("-"):
        parser.parse_args(argv or ["--help"])
    index_of(argv[0], list(COMMANDS), "a command")
    command = importlib.import_module(f".{argv[0]}", __package__)
    parser = _Parser(
        prog=f"ctbn {argv[0]}",
        description=command.__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # an abbreviation would stop working when a flag is added
    )
    command.add_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object, not a table")
    flags = {flag: action.choices for action in parser._actions for flag in action.option_strings}
    parser.set_defaults(run=command.run, flags=flags, notes=[])
    return parser.parse_intermixed_args(_join_negative_values(argv[1:]))


def _run(arguments: argparse.Namespace) -> None:
    check_target(getattr(arguments, "plot", None))
    from .runtime import configure_jax, kernel_cache

    configure_jax()
    with kernel_cache():
        arguments.run(arguments)


def _join_negative_values(argv: list[str]) -> list[str]:
    """Keep `--at -1,2` from reading as two flags, so that its error can name the real cause."""
    joined: list[str] = []
    for word in argv:
        is_negative = word[:1] == "-" and word[1:].lstrip(".")[:1].isdigit()
        if is_negative and joined and joined[-1].startswith("--") and "=" not in joined[-1]:
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined
