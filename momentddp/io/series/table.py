"""A table of cells: its columns by name, and the rows that `where` keeps."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cached_property
from itertools import compress, product
from typing import Any

from momentddp.io.series.cells import HOUR, PERIOD, VALUES, Kind, folded, is_missing, kind, number
from momentddp.io.series.request import Request, quoted

COUNTER = re.compile(
    r"|unnamed 0|t|h|i|n|id|no|nr|idx|index|row|step|stage|minute"
    r"|day|tag|week|month|monat|year|jahr|zeit|datum|date|time ?stamp|(date ?|unix )?time|epoch"
    rf"|(time|hour|date|timestamp) (of \w+|s|h|utc|step|ending)|{HOUR}|{PERIOD}"
)


def words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", folded(name)))


def stem(name: str) -> str:
    """A name's words without its unit."""
    return words(re.sub(r"[(\[].*", "", name))


@dataclass(frozen=True, eq=False)
class Table:
    """`headers` name the columns, the main one first. `titles` are all the cells above the data."""

    request: Request
    titles: list[str]
    headers: list[list[str]]
    columns: list[list[str]]
    rows: list[int]
    separator: str | None

    @cached_property
    def kinds(self) -> list[Kind]:
        return [_kind_of(column) for column in self.columns]

    def name(self, column: int) -> str:
        return self.headers[0][column] if self.headers else ""

    def label(self, column: int) -> str:
        return f"column '{self.name(column):.60}'" if self.name(column) else f"column {column}"

    def of_kind(self, wanted: Kind) -> list[int]:
        return [column for column, found in enumerate(self.kinds) if found is wanted]

    def is_counter(self, column: int) -> bool:
        """Whether a column numbers the rows, as its name says or as pandas' index does."""
        if not self.headers or not COUNTER.fullmatch(name := stem(self.name(column))):
            return False
        return bool(name) or self.columns[column][:2] in (["0", "1"], ["1", "2"])

    def value_columns(self) -> list[int]:
        numeric = self.of_kind(Kind.NUMBER)
        keys = [self.find(key) for key in self.request.where or ()]
        values = [c for c in numeric if not self.is_counter(c) and c not in keys]
        return values or self.of_kind(Kind.MISSING)[:1] or numeric

    def find(self, wish: Any, option: str = "column") -> int:
        """The column of that name or position; for None, the only one with values."""
        if wish is None:
            return self._only(self.value_columns(), "several columns hold numbers", option)
        if isinstance(wish, str) and (matches := self.matches(wish)):
            return self._only(matches, f"several columns match '{wish}'", option)
        if re.fullmatch(r"-?\d+", str(wish)) and -len(self.kinds) <= int(wish) < len(self.kinds):
            return int(wish) % len(self.kinds)
        raise self.request.error(f"there is no column {wish!r:.60}. {self._offer(str(wish))}")

    def matches(self, wish: str) -> list[int]:
        part = re.compile(rf"(?<!non )(?<!not )\b{words(wish) or '$^'}\b")
        tests = (
            lambda name: name == wish.strip(),
            lambda name: name.casefold() == wish.strip().casefold(),
            lambda name: words(wish) in (words(name), stem(name)) and words(wish),
            lambda name: part.search(words(name)),
        )
        for test, header in product(tests, self.headers):
            if found := [column for column, name in enumerate(header) if name and test(name)]:
                return found
        return []

    def keeping(self, key: Any, value: Any) -> "Table":
        """The rows that hold `value` in the column `key`."""
        column, wish = self.find(key, "where"), str(value).strip()
        counts = Counter(cells := self.columns[column])
        if cells[0] and len(counts) - 1 == len(cells) - counts[""]:
            cells = filled_down(cells)  # each label heads a block of rows
        plain = {x: number(x, ".") or folded(x).rstrip(".") for x in (*counts, wish)}
        # Beside the label as it is given, another spelling is a slip only if it is rare.
        alike = {x for x in counts if plain[x] == plain[wish]}
        alike = {x for x in alike if x == wish or not 0 < counts[wish] <= 2 * counts[x]}
        if not alike:
            raise self.request.error(
                f"no '{wish}' is in {self.label(column)}: {quoted([*counts])}."
            )
        kept = [cell in alike for cell in cells]
        columns = [list(compress(other, kept)) for other in self.columns]
        return replace(self, columns=columns, rows=list(compress(self.rows, kept)))

    def _only(self, columns: list[int], problem: str, option: str) -> int:
        if len(columns) == 1:
            return columns[0]
        if not columns:
            raise self.request.error("no column holds numbers.", self.rows[0])
        names = [self.name(column) for column in columns]
        named = all(names) and len(set(names)) == len(names)
        choices = (
            quoted(names) if named else f"those at positions {str(columns[:30])[1:-1]}, from 0"
        )
        example = {} if option == "where" else {option: (names if named else columns)[:3]}
        raise self.request.error(f"{problem}: {choices}.", None, **example)

    def _offer(self, wish: str) -> str:
        spell = self.request.spell
        for column in self.of_kind(Kind.TEXT):
            if wish.casefold() in map(str.casefold, self.columns[column]):
                return f"It marks rows: give {spell('where', {self.name(column) or column: wish})}."
        if not self.headers:
            positions = f"a position from 0 to {len(self.kinds) - 1}"
            return f"No header was found. Give {positions}, or its row with {spell('header', ...)}."
        names = [name for name in self.headers[0] if name]
        stems = {stem(name): name for name in names}
        close = (f" Did you mean '{stems[x]}'?" for x in get_close_matches(stem(wish), stems, n=1))
        garbled = not wish.isascii() and not "".join(names).isascii()
        hint = f" If they look garbled, give {spell('encoding', ...)}." * garbled
        return f"The columns are {quoted(names)}.{''.join(close)}{hint}"


def filled_down(cells: list[str]) -> list[str]:
    """Spreadsheets merge equal cells, and save only the first."""
    above = ""
    return [above := cell or above for cell in cells]


def _kind_of(cells: list[str]) -> Kind:
    """What most cells are, of a sample of those that are not missing."""
    for stride in (len(cells) // 40 + 1, 1):
        present = [cell for cell in dict.fromkeys(cells[::stride]) if not is_missing(cell)]
        if len(present) > 5:
            break
    counts = Counter(map(kind, present[:: len(present) // 40 + 1]))
    counts[Kind.TEXT] //= 3  # a few words among numbers are mistakes, to be reported by row
    best = max((*VALUES, Kind.TEXT), key=counts.__getitem__)
    return best if counts[best] else Kind.TEXT if present else Kind.MISSING
