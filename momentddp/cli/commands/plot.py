"""Draw the figures of a saved result."""

from __future__ import annotations

import argparse
from pathlib import Path

from momentddp.cli.folder import Folder
from momentddp.cli.output import Output, prepare
from momentddp.errors import DataError
from momentddp.io.atomic import digest

FORMATS = ("png", "pdf", "svg")


def main(words: list[str], command: str) -> int:
    parser = argparse.ArgumentParser(prog="momentddp plot", description=__doc__)
    parser.add_argument(
        "result",
        type=Path,
        metavar="RESULT",
        help="a saved result or checkpoint, or an --out folder",
    )
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="where to write (default: beside the result)"
    )
    parser.add_argument("--figure", nargs="+", metavar="NAME", help="only these (default: all)")
    parser.add_argument("--format", nargs="+", choices=FORMATS, default=["png"])
    args = parser.parse_args(words)
    if args.out and args.out.suffix[1:].lower() in FORMATS:
        parser.error("--out names a folder, because a result has several figures")

    from momentddp.loading import load

    path = Folder.read(args.result).result() if args.result.is_dir() else args.result
    result = load(path)
    figures = result.figures()
    for name in args.figure or ():
        if name not in figures:
            raise DataError(f"{path} has no figure '{name}'. It has: {', '.join(figures)}.")
    # Several results may share a folder, and must not overwrite each other's figures.
    folder = Folder.read(args.out or path.parent)
    beside = folder.path.resolve() == path.parent.resolve()
    beside = beside and (not args.out or folder.result().name in folder.files)
    prefix = f"{path.stem}_" if beside and path.name != folder.result().name else ""
    prepare(folder.path)
    if not beside:
        folder.begin(digest(path))
    output = Output(folder.path, folder)
    print(repr(result))
    output.figures({prefix + name: figures[name] for name in args.figure or figures}, args.format)
    output.finish()
    return 0
