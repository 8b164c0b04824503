"""An `--out` folder holds one run's files, beside the user's own, which are never touched.

A hidden record lists each file that was written, with a digest. A file that is not listed, or that
has been changed since, is the user's.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

from momentddp.io.atomic import digest, write_text

RECORD = ".momentddp.json"
RESULT_FILE = "result.mddp"
PAGE_FILE = "report.html"
SWEEP = "sweep"  # as a source; all other sources are the digests of results
SWEEP_STORE = "runs"


@dataclass
class Folder:
    """`files` are ours, by name with their digests. `source` tells what they were made from."""

    path: Path
    source: str | None = None
    files: dict[str, str | None] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path) -> Folder:
        try:
            record = json.loads((path / RECORD).read_bytes())
            source, listed = record["source"], dict(record["files"])
        except (OSError, ValueError, KeyError, TypeError):
            listed = {name: digest(path / name) for name in _named_by_page(path)}
            source = SWEEP if "sweep.csv" in listed else listed.get(RESULT_FILE)
        for moved in path.glob("result.earlier-*.mddp"):  # by a checkpoint of the result's name
            if RESULT_FILE in listed and digest(moved) == listed[RESULT_FILE]:
                listed[moved.name] = listed.pop(RESULT_FILE)
        names = (name for name in listed if Path(name).name == name and _is_plain(path / name))
        return cls(path, source, {n: listed[n] for n in names if listed[n] == digest(path / n)})

    def begin(self, source: str | None = None, checkpoint: Path | None = None) -> None:
        """Move the files of another run into a folder of their own, and say so.

        The run's own `checkpoint` gives way to its result, if it has that name.
        """
        if source is None or source != self.source:
            stored = (self.path / SWEEP_STORE).glob("*") if self.source == SWEEP else ()
            runs = [x for x in stored if re.fullmatch(r"[0-9a-f]{12}\.(mddp|json)", x.name)]
            self._move_aside([self.path / name for name in self.files] + runs)
            self.source, self.files = source, {}
        elif source == SWEEP:  # its table and figures are made anew from the runs, which stay
            for name in self.files:
                (self.path / name).unlink()
            self.files = {}
        if checkpoint and checkpoint.resolve() == (self.path / RESULT_FILE).resolve():
            self.files[RESULT_FILE] = digest(checkpoint)
        self._save()

    def place(self, name: str) -> Path:
        """Where to write `name`: there, unless the user has something of that name."""
        wanted = self.path / name
        others = (wanted.with_stem(f"{wanted.stem}-{n}") for n in count(2))
        path = wanted if self._is_free(wanted) else next(filter(self._is_free, others))
        if path != wanted:
            print(f"{wanted} is not momentddp's to replace, so this run's is {path.name}.")
        return path

    def add(self, path: Path) -> None:
        self.files[path.name] = digest(path)
        if path.suffix == ".mddp":
            self.source = self.files[path.name]
        self._save()

    def result(self) -> Path:
        saved = (name for name in self.files if name.endswith(".mddp"))
        return self.path / next(saved, RESULT_FILE)

    def _is_free(self, path: Path) -> bool:
        return path.name in self.files or not (path.exists() or path.is_symlink())

    def _move_aside(self, paths: list[Path]) -> None:
        if not paths:
            return
        aside = next(filter(self._is_free, (self.path / f"earlier-{n}" for n in count(1))))
        aside.mkdir()
        Folder(aside, self.source, self.files)._save()
        for path in paths:
            target = aside / path.relative_to(self.path)
            target.parent.mkdir(exist_ok=True)
            with suppress(OSError):  # one file that is in use must not cost the new result
                path.rename(target)
        if (aside / SWEEP_STORE).is_dir():
            with suppress(OSError):  # it stays if the user has files in it
                (self.path / SWEEP_STORE).rmdir()
        print(f"Moved the files of an earlier run to {aside}.")

    def _save(self) -> None:
        write_text(self.path / RECORD, json.dumps({"source": self.source, "files": self.files}))


def _is_plain(path: Path) -> bool:
    return path.is_file() and not path.is_symlink()


def _named_by_page(folder: Path) -> Iterable[str]:
    """A folder without a record, as version 0.1 left it, is known by what its report shows."""
    with suppress(OSError):
        page = (folder / PAGE_FILE).read_text(encoding="utf-8", errors="replace")
        if re.search(r"<footer>Made with [^<]*momentddp", page):
            figures = re.findall(r'<img alt="([^"]+)"', page)
            names = [RESULT_FILE, *re.findall(r"<summary>([^<]+\.csv),", page)]
            names += [f"{figure}.{suffix}" for figure in figures for suffix in ("png", "pdf")]
            made = (folder / PAGE_FILE).stat().st_mtime  # the page is written last
            present = (name for name in names if (folder / name).exists())
            return [PAGE_FILE, *(n for n in present if (folder / n).stat().st_mtime <= made + 2)]
    return []
