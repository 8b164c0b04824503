"""The file that a result is saved in: a ZIP of JSON and `.npy` arrays. See docs/format.md."""

from __future__ import annotations

import json
import math
import platform
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from importlib import metadata
from io import BytesIO
from typing import Any

import numpy as np

from momentddp import __version__
from momentddp.errors import DataError, ModelError
from momentddp.io import models
from momentddp.io.atomic import PathLike, as_path, replacing
from momentddp.model import Model

FORMAT = 2
MAX_BYTES = 2**31  # of all members, unpacked
MAX_JSON_BYTES = 2**27

_MANIFEST, _MODEL = "manifest.json", "model.json"
_ARRAY_KINDS = "biufU"
_PACKAGES = "numpy scipy sympy pandas numba clarabel cvxpy scs casadi highspy pyscipopt mosek"
_MALFORMED = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, SyntaxError, ModelError),
    *(ValueError, TypeError, LookupError, AttributeError, ArithmeticError, AssertionError),
)


@dataclass(frozen=True, eq=False)
class Archive:
    """`kind` names the package that can restore it; `versions` are those that wrote the file."""

    kind: str
    model: Model
    meta: dict[str, Any]
    arrays: dict[str, np.ndarray]
    versions: dict[str, str] = field(default_factory=dict)


@cache
def versions() -> dict[str, str]:
    found = {"momentddp": __version__, "python": platform.python_version()}
    for name in _PACKAGES.split():
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def write(
    path: PathLike, kind: str, model: Model, meta: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Replace the file at exactly `path`, or raise `DataError` and leave it as it was."""
    # What a reader of format 1 gets right is still written in that format.
    newer = model.chain or model.risks or model.period > 1 or (kind == "ddp" and not model.horizon)
    manifest = {
        "format": "momentddp",
        "version": FORMAT if newer else 1,
        "kind": kind,
        "versions": versions(),
        "meta": dict(meta),
        "arrays": list(arrays),
    }
    texts = {_MANIFEST: _json(manifest), _MODEL: _json(models.encode(model.checked()))}
    tables = {name: _storable(name, array) for name, array in arrays.items()}
    with (
        replacing(path) as stream,
        zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, True, 1) as z,
    ):
        for name, text in texts.items():
            z.writestr(name, text)
        for name, array in tables.items():
            with z.open(f"arrays/{name}.npy", "w", force_zip64=array.nbytes > 2**30) as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)
        _check_sizes(z, f"The result for {path}")


def read(path: PathLike) -> Archive:
    """Runs nothing from the file. One that is damaged, too large or newer raises `DataError`."""
    source = as_path(path)
    try:
        if source.exists() and not source.is_file():
            raise DataError(f"{path} is not a file.")
        stream = source.open("rb")
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    with stream, damage_reported(path):
        if stream.read(2) != b"PK":
            empty = "empty" if not stream.tell() else "damaged, or is not a saved momentddp result"
            raise DataError(f"{path} is {empty}. Results are written by result.save(path).")
        with zipfile.ZipFile(stream) as z:
            _check_sizes(z, str(path))
            manifest = _manifest(z, path)
            return Archive(
                str(manifest["kind"]),
                models.decode(json.loads(_member(z, _MODEL))),
                dict(manifest["meta"]),
                {
                    n: _array(_member(z, f"arrays/{n}.npy"))
                    for n in dict.fromkeys(manifest["arrays"])
                },
                dict(manifest["versions"]),
            )


@contextmanager
def damage_reported(path: PathLike) -> Iterator[None]:
    """Turns whatever malformed content raises into one `DataError`."""
    try:
        yield
    except _MALFORMED as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        if "not a zip file" in cause:
            cause = "it is cut short"
        raise DataError(
            f"{path} is damaged and cannot be loaded: {cause[:300].rstrip('.')}. "
            "Use another copy, or solve the model again."
        ) from error


def _manifest(z: zipfile.ZipFile, path: PathLike) -> dict[str, Any]:
    manifest = json.loads(_member(z, _MANIFEST)) if _MANIFEST in z.namelist() else None
    if not isinstance(manifest, dict) or manifest.get("format") != "momentddp":
        raise DataError(f"{path} is damaged, or is not a saved momentddp result.")
    if manifest["version"] > FORMAT:
        raise DataError(
            f"{path} has format version {manifest['version']}, from a newer momentddp. This is "
            f"momentddp {__version__}, which reads formats up to {FORMAT}: upgrade it."
        )
    if manifest["version"] not in range(1, FORMAT + 1):
        raise ValueError(f"there is no format version {manifest['version']}")
    return manifest


def _check_sizes(z: zipfile.ZipFile, what: str) -> None:
    total = sum(member.file_size for member in z.infolist())
    text = sum(member.file_size for member in z.infolist() if member.filename.endswith(".json"))
    if total > MAX_BYTES or text > MAX_JSON_BYTES:
        raise DataError(
            f"{what} holds {total >> 20} MiB, of which {text >> 20} MiB are JSON. "
            f"The limits are {MAX_BYTES >> 20} and {MAX_JSON_BYTES >> 20} MiB."
        )


def _member(z: zipfile.ZipFile, name: str) -> bytes:
    if name not in z.NameToInfo:
        raise KeyError(name)
    entry = z.getinfo(name)
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} has an unknown compression")
    with z.open(entry) as member:
        return member.read(entry.file_size + 1)  # reaches the checksum, and unpacks no further


def _json(data: Any) -> str:
    def plain(value: Any) -> Any:
        if isinstance(value, np.generic | np.ndarray):
            return value.tolist()
        raise TypeError(f"{type(value).__name__} has no form in JSON")

    return json.dumps(data, default=plain)


def _storable(name: str, values: Any) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype == object and all(isinstance(value, str) for value in array.flat):
        array = array.astype(str)
    if array.dtype.kind not in _ARRAY_KINDS:
        raise TypeError(f"Array '{name}' must hold numbers or text, not {array.dtype}.")
    return array


def _array(content: bytes) -> np.ndarray:
    """The header is checked against the content first, because numpy allocates on its word."""
    stream = BytesIO(content)
    np.lib.format.read_magic(stream)
    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in _ARRAY_KINDS or not dtype.itemsize:
        raise ValueError("an array holds something other than numbers or text")
    if math.prod(shape) * dtype.itemsize != len(content) - stream.tell():
        raise ValueError("an array's size does not match its shape")
    return np.lib.format.read_array(BytesIO(content), allow_pickle=False)
