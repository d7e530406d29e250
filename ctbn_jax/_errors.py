"""The errors that a user can cause, and the look-up of names that suggests a correction.

A message is written for Python, with keywords in backticks. The command rewrites it by `as_flags`.
"""

import ast
import contextlib
import difflib
import re
import shlex
import sys
import unicodedata
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence

_LIBRARIES = (__name__.partition(".")[0], "jax", "equinox")
_CODE = re.compile(r"(?<!['\"])`([\w.]+(?:\(\))?)(?:=([^`]*))?`")  # in quotes, it is a user's name
_CALLS = {
    "CliqueTree()": "--method clique-tree",
    "Exact()": "--method exact",
    "Gibbs()": "--method gibbs",
    "Importance()": "--method importance",
}

Flags = Mapping[str, Collection[str] | None]
"""A command's flags, each with its choices if it has any."""


class CTBNError(ValueError):
    """Bad input, or a question that cannot be answered. The message gives the place and cause.

    It is a `ValueError`, and the base class of the library's other errors.
    """


class ImpossibleEvidenceError(CTBNError):
    """No path of the model agrees with the evidence."""


class TooLargeError(CTBNError):
    """The work would pass a limit on memory or size, and was refused."""


class NumericalError(CTBNError):
    """The answer exists, but could not be computed to the stated accuracy."""


class CTBNWarning(UserWarning):
    """A result was returned, but with a caveat, such as that a sampler has not converged."""


def warn_caller(message: str) -> None:
    """Give a `CTBNWarning` at the user's own line, however deep the call.

    Args:
        message: The caveat. Python shows a repeat of it once.
    """
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CTBNWarning, stacklevel=level)


@contextlib.contextmanager
def error_context(place: str) -> Iterator[None]:
    """Put a place, such as a file or a flag, in front of any error that the block raises."""
    try:
        yield
    except CTBNError as error:
        raise type(error)(f"{place}: {error}" if place else str(error)) from None


def as_flags(message: object, flags: Flags) -> str:
    """A message with each keyword as the flag that sets it. One that has no such flag stays.

    >>> as_flags("raise `max_steps` or `max_jumps`, or use `engine='dense'`", {
    ...     "--max-steps": None, "--engine": ["auto", "dense"]})
    'raise --max-steps or `max_jumps`, or use --engine dense'
    """

    def flag(code: re.Match[str]) -> str:
        if code[1] == "formats.to_dot":
            return "`ctbn convert MODEL graph.dot`"
        words = _CALLS.get(code[1], f"--{code[1].replace('_', '-')}").split()
        if code[2] == "False":
            words = [f"--no-{words[0][2:]}"]
        elif code[2]:
            try:
                words += _words(ast.literal_eval(code[2]))
            except (SyntaxError, ValueError):
                return code[0]
        choices, text = flags.get(words[0]) or words, shlex.join(words)
        fits = words[0] in flags and all(word in choices for word in words[1:])
        return text if fits and text.isprintable() else code[0]

    return _CODE.sub(flag, str(message))


def _words(value: object) -> list[str]:
    return (
        [word for item in value for word in _words(item)] if type(value) is list else [str(value)]
    )


def find(name: object, names: Sequence[str]) -> int | None:
    """The position of a name. Accents match whether they were typed composed or not."""
    if name in names:
        return names.index(name)
    wanted = unicodedata.normalize("NFC", str(name))
    return next((i for i, n in enumerate(names) if unicodedata.normalize("NFC", n) == wanted), None)


def index_of(name: object, names: Sequence[str], what: str) -> int:
    """The position of a name, or an error that suggests the nearest one."""
    index = find(name, names)
    if index is None:
        raise CTBNError(f"{quoted(name)} is not {what}; {_suggestion(str(name), names)}")
    return index


def quoted(value: object) -> str:
    """A user's text as it should appear in a message: quoted, escaped and of bounded length."""
    text = str(value)
    return repr(text if len(text) <= 80 else text[:77] + "...")


def _suggestion(name: str, names: Sequence[str]) -> str:
    if not names:
        return "there are none"
    folded = {n.casefold(): n for n in names}
    if nearest := difflib.get_close_matches(name[:200].casefold(), folded, n=1):
        return f"did you mean {quoted(folded[nearest[0]])}?"
    return "choose from " + ", ".join(map(quoted, names[:12])) + (", ..." if names[12:] else "")
