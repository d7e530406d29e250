"""The grammars of `.bnd`, `.cfg` and `.bnet` files, parsed into trees that know their lines."""

import dataclasses
import functools
import re
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import lark

from ..._errors import CTBNError, quoted
from ..files import PathLike, read_text

MAX_BYTES = 4 * 2**20
MAX_BRACKETS = 20_000
MAX_DEPTH = 64
"""Of operators within operators. A chain of one operator counts once, however it is bracketed."""

Language = Literal["bnd", "cfg", "bnet"]

# XOR binds more loosely than OR, and NOT more tightly than arithmetic, as in MaBoSS.
_MABOSS = r"""
bnd: (node | short)*
node: _NODE NAME "{" entry* "}"
short: NAME (":" | ",") expression ";"?
entry: NAME "=" (expression | text) ";"
text: STRING

cfg: (variable | setting | attribute | joint | schedule | ";")*
variable: VARIABLE "=" expression ";"
setting: NAME "=" expression ";"
attribute: NAME "." NAME "=" expression ";"
schedule: NAME "." NAME "=" flip ("," flip)* ";"
flip: NUMBER ":" expression
joint: group "." NAME "=" outcome ("," outcome)* ";"
group: "[" NAME ("," NAME)* "]"
outcome: expression "[" expression ("," expression)* "]"

?expression: xor | choice
choice: xor "?" expression ":" expression
?xor: or (_XOR or)*
?or: and (_OR and)*
?and: equality (_AND equality)*
?equality: order | equality EQUALS order -> compare
?order: sum | order ORDERS sum -> compare
?sum: product ("+" product | minus)*
minus: "-" product
?product: unary ("*" unary | over)*
over: _OVER unary
?unary: "+" unary | "-" unary -> minus | _NOT unary -> not
    | NAME -> name | VARIABLE -> dollar | "@" NAME -> alias | NUMBER -> number
    | NAME "(" expression ("," expression)* ")" -> call | "(" expression ")"

_NODE.2: /node\b/i
_NOT.2: /!(?!=)|not\b/i
_AND.2: /&&?|and\b/i
_OR.2: /\|\|?|or\b/i
_XOR.2: /\^|xor\b/i
_OVER: /\/(?!\*)/
EQUALS: /[=!]=/
ORDERS: /[<>]=?/
NAME: /[A-Za-z_][A-Za-z0-9_]*/
VARIABLE: /\$[A-Za-z0-9_]+/
NUMBER: /0x[0-9a-f]+(\.[0-9a-f]*)?p[-+]?[0-9]+|([0-9]+(\.[0-9]*)?|\.[0-9]+)(e[-+]?[0-9]+)?/i
STRING: /"(?:[^"\\]|\\.)*+"/s
COMMENT.3: /\/\/[^\n]*|\/\*.*?\*\/|\#(?!cell\s*\()[^\n]*/s
%ignore COMMENT
%ignore /\s+/
"""

# A grammar of its own: with arithmetic, the gene IL-2 would be read as a difference.
_BOOLNET = r"""
bnet: rule? (_NEWLINE rule?)*
rule: NAME "," or ("," NAME)?
?or: and (_OR and)*
?and: unary (_AND unary)*
?unary: "!" unary -> not | NAME -> name | NAME "(" or ("," or)* ")" -> call | "(" or ")"

_AND: /&&?/
_OR: /\|\|?/
_NEWLINE: "\n"
NAME: /[\w.]+/
%ignore /#[^\n]*|[^\S\n]+/
"""

_CHAINS = ("and", "or", "xor", "sum", "product")
_LISTS = ("bnd", "cfg", "bnet", "node", "short", "entry", "rule", "group", "joint", "outcome")
_ENDS = (";", "}", "\n")


@dataclasses.dataclass(slots=True, eq=False)
class Tree:
    """A rule of the grammar, with its names, signs or digits, and the trees below it."""

    kind: str
    words: Sequence[str]
    parts: Sequence["Tree"]
    line: int
    depth: int = 0

    @property
    def word(self) -> str:
        return self.words[0]

    def walk(self) -> Iterator["Tree"]:
        pending: list[Tree] = [self]
        while pending:
            yield (tree := pending.pop())
            pending.extend(reversed(tree.parts))


class Fault(CTBNError):
    """An error at a line of a file whose name the caller knows."""

    def __init__(self, line: int | None, cause: object) -> None:
        super().__init__(f"line {line}: {cause}")


def parse(path: PathLike, language: Language) -> Sequence[Tree]:
    """A file's statements."""
    text = re.sub("\r\n?", "\n", read_text(path, MAX_BYTES))
    try:
        return _statements(text, language)
    except Fault as fault:
        raise CTBNError(f"{path}, {fault}") from None


def _statements(text: str, language: Language) -> Sequence[Tree]:
    parser = _parser(_BOOLNET if language == "bnet" else _MABOSS).parse_interactive(text, language)
    opened: list[Any] = []
    before = last = None
    try:
        for token in parser.iter_parse():
            before, last = last, token
            _match_brackets(token, opened)
        if opened:
            raise _unclosed(opened[-1])
        return parser.feed_eof(last).parts
    except lark.UnexpectedCharacters as error:
        if language != "bnet" and text.startswith("/*", error.pos_in_stream):
            raise Fault(error.line, "the comment is never closed") from None
        raise Fault(error.line, _unexpected(error.char, last, language)) from None
    except lark.UnexpectedToken as error:
        found, is_end = error.token, error.token.type == "$END"
        before = last if is_end else before
        if before is not None:
            is_new_line = is_end or found in ("\n", "}") or error.line != before.line
            if is_new_line and "SEMICOLON" in error.expected and "(" not in opened:
                raise Fault(before.line, f"a ';' is missing after {quoted(before)}") from None
            if is_end or found == "\n":
                raise Fault(before.line, f"something is missing after {quoted(before)}") from None
        raise Fault(error.line, _unexpected(found, before, language)) from None


def _unexpected(found: str, before: str | None, language: Language) -> str:
    cause = f"did not expect {quoted(found)}"
    if before and before != "\n":
        cause += f" after {quoted(before)}"
    if language == "bnet":
        is_delay = found in ("[", "=")
        return cause + is_delay * "; BoolNet's time delays have no meaning in continuous time"
    is_population = found == "#" or (found == "{" and before in ("division", "death", "["))
    return cause + is_population * "; PopMaBoSS's populations of cells cannot be read"


def _match_brackets(token: Any, opened: list[Any]) -> None:
    """The parser would notice an unclosed bracket later, and not say where it opened."""
    if opened and (token.type == "_NODE" or (token.value in _ENDS and opened[-1] != "{")):
        raise _unclosed(opened[-1])
    if token.value in ("(", "[", "{"):
        opened.append(token)
        if len(opened) > MAX_BRACKETS:
            raise Fault(token.line, f"brackets nest deeper than the limit of {MAX_BRACKETS:,}")
    elif token.value in (")", "]", "}") and opened:
        opened.pop()


def _unclosed(token: Any) -> Fault:
    return Fault(token.line, f"the {quoted(token)} in column {token.column} is never closed")


def too_deep(line: int) -> Fault:
    return Fault(line, f"operators nest deeper than the limit of {MAX_DEPTH}")


class _Builder(lark.Transformer[lark.Token, Tree]):
    """Runs as the parser reduces, so no depth of brackets reaches Python's stack."""

    def __default__(self, data: str, children: list[Any], meta: Any) -> Any:
        kind = str(data)
        if kind.startswith("_"):  # a repetition, which Lark splices into its parent
            return lark.Tree(data, children)
        line = children[0].line if children else 1
        parts = [child for child in children if isinstance(child, Tree)]
        depth = max((part.depth + 1 for part in parts), default=0)
        if kind in _CHAINS:
            chain, depth = [], 0
            for part in parts:
                # Floating point is not associative, so arithmetic is flattened on its left only.
                joins = part.kind == kind and not (chain and kind in ("sum", "product"))
                chain += part.parts if joins else [part]
                depth = max(depth, part.depth + (not joins))
            parts = chain
        if depth > MAX_DEPTH and kind not in _LISTS:
            raise too_deep(line)
        words = tuple(str(child) for child in children if isinstance(child, lark.Token))
        return Tree(kind, words, parts or (), line, depth)


@functools.cache
def _parser(grammar: str) -> lark.Lark:
    start = ["bnet"] if grammar is _BOOLNET else ["bnd", "cfg"]
    return lark.Lark(grammar, start=start, parser="lalr", lexer="basic", transformer=_Builder())
