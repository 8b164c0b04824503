"""Files that are replaced whole or not at all, or else moved aside."""

from __future__ import annotations

import hashlib
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO

from momentddp.errors import DataError

PathLike = str | os.PathLike[str]


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"A file must be given by its path, not as {path!r:.80}.")
    return Path(os.path.expanduser(path))


def digest(path: Path) -> str | None:
    with suppress(OSError), path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
    return None


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A stream that becomes the file at `path` once the block has ended well and is on disk."""
    target = Path(os.path.realpath(as_path(path)))
    draft = target.with_name(f".{target.name[:40]}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        if target.exists() and not target.is_file():
            kind = "a folder" if target.is_dir() else "not a regular file"
            raise DataError(f"Cannot write {path}: it is {kind}. Give the name of a file.")
        if not target.parent.is_dir():
            raise DataError(f"Cannot write {path}: there is no folder {target.parent}.")
        with open(draft, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        with suppress(OSError):
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        kept = " The earlier file is unchanged." if os.path.isfile(target) else ""
        raise DataError(f"Cannot write {path}: {error.strerror or error}.{kept}") from error
    finally:
        with suppress(OSError):
            draft.unlink()


def write_text(path: PathLike, text: str, encoding: str = "utf-8") -> None:
    with replacing(path) as stream:
        stream.write(text.encode(encoding, errors="replace"))


def reserved_beside(path: PathLike, word: str) -> Path:
    """A new empty file: for run.mddp, the first free one of run.WORD-1.mddp, run.WORD-2.mddp, …"""
    file = as_path(path)
    for number in count(1):
        other = file.with_name(f"{file.stem}.{word}-{number}{file.suffix}")
        try:
            other.touch(exist_ok=False)
        except FileExistsError:
            continue
        except OSError as error:
            raise DataError(f"Cannot write beside {path}: {error.strerror}.") from error
        break
    return other


def moved_aside(path: PathLike) -> Path:
    """Give the file a name that nothing had. A link stays, and its target moves."""
    file = as_path(path)
    file = file.resolve() if file.is_symlink() else file
    aside = reserved_beside(file, "earlier")
    try:
        os.replace(file, aside)
    except OSError as error:
        aside.unlink()
        raise DataError(f"Cannot move {path} aside: {error.strerror}. It is unchanged.") from error
    return aside
