"""Reading text however it was saved, and writing files so that a failure loses nothing."""

import codecs
import contextlib
import math
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

from .._errors import CTBNError, warn_caller

PathLike = str | os.PathLike[str]

_ENCODINGS = ["utf_8", "cp1252", *(f"utf_{n}{end}" for n in (16, 32) for end in ("", "_le", "_be"))]


def read_bytes(path: PathLike, limit: int) -> bytes:
    """A file's content, of which no more than `limit` bytes are ever taken into memory."""
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size  # 0 for a pipe
            content = b"" if size > limit else file.read(size + 1 if size else limit + 1)
    except OSError as error:
        raise CTBNError(f"{path}: cannot read it: {error.strerror or error}") from None
    if max(size, len(content)) > limit:
        raise CTBNError(f"{path}: the file is larger than the limit of {limit / 2**20:g} MiB")
    return content


def as_utf8(content: bytes, path: PathLike) -> bytes:
    """Text from UTF-8, UTF-16 or UTF-32 or, with a warning, from Windows-1252."""
    if (is_narrow := b"\0" not in content) and content.isascii():
        return content  # there is nothing to decode
    from charset_normalizer import from_bytes

    allowed = _ENCODINGS[:2] if is_narrow else _ENCODINGS  # a wide line end has a zero byte
    matches = from_bytes(
        content, cp_isolation=allowed, threshold=math.inf, preemptive_behaviour=False
    )
    if not matches:
        raise CTBNError(f"{path}: this is not text in a known encoding; save it as UTF-8")
    # The library ranks by how natural a text looks, and so would garble one short UTF-8 file in 20.
    best = min(matches, key=lambda m: ("\0" in str(m)[:16], min(_ENCODINGS.index(m.encoding), 2)))
    if best.encoding == "cp1252":
        warn_caller(f"{path} is not UTF-8; read as Windows-1252")
    text = content if best.encoding == "utf_8" else str(best).encode()
    return text.removeprefix(codecs.BOM_UTF8).removeprefix(codecs.BOM_UTF8)


def read_text(path: PathLike, limit: int) -> str:
    return as_utf8(read_bytes(path, limit), path).decode()


def check_writable(path: PathLike) -> None:
    if Path(path).is_dir():
        raise CTBNError(f"{path}: cannot write it: it is a directory")
    if not Path(path).parent.is_dir():
        raise CTBNError(f"{path}: cannot write it: its folder does not exist")


@contextlib.contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of `path` only if the block succeeds."""
    try:
        check_writable(path)
        if Path(path).exists() and not Path(path).is_file():
            yield Path(path)  # a pipe or a device must be written to, never replaced
            return
        target = Path(os.path.realpath(path))
        # The suffix stays, for writers that choose their format by it.
        draft = target.with_name(f".{target.stem[:100]}-{secrets.token_hex(4)}{target.suffix}")
        draft.touch(exist_ok=False)
        try:
            yield draft
            with open(draft, "rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise CTBNError(f"{path}: cannot write it: {error.strerror or error}") from None


def write_text(path: PathLike, text: str) -> None:
    with atomic_path(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="")
