"""Text files as people save them. Every reader of text starts here."""

import codecs
import csv
import io
import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from daskcal.errors import InputError
from daskcal.options.units import format_bytes
from daskcal.runtime.location import Location

LARGEST_TEXT = 1e9

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What word processors and spreadsheets put in place of plain characters.
_PLAIN = str.maketrans(
    {0x2212: "-", 0x2013: "-", 0xA0: " ", 0x202F: " ", 0x2018: "'", 0x2019: "'", 0x201C: '"', 0x201D: '"'}
    | dict.fromkeys((0xFEFF, 0x200B, 0x1A))
)
_FORMULA = re.compile(r"['\s]*[-+=@]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# With two separators or more, there is no doubt which mark is the decimal one.
_MILLIONS = re.compile(r"[-+]?[1-9]\d{0,2}(?P<mark>[., '])\d{3}((?P=mark)\d{3})+((?!(?P=mark))[.,]\d+)?")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|(VALUE|REF|NUM|NULL|DIV/0)!|NAME\?)")


@dataclass(frozen=True)
class Line:
    file: str
    number: int
    text: str
    indent: str = ""

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.file}, line {self.number}: {cause}")

    def real(self, text: str, what: str, default: float | None = None) -> float:
        text = text.strip()
        if not text and default is not None:
            return default
        value = float(text.lower().replace("d", "e")) if _NUMBER.fullmatch(text) else math.nan
        if not math.isfinite(value):
            raise self.error(f"{what} is {text[:40]!r}; it must be a finite number" if text else f"{what} is missing")
        return value

    def check_comment(self) -> None:
        """Call it before dropping what follows a #, as a spreadsheet's errors start so too."""
        if error := _SPREADSHEET_ERROR.match(self.text, max(0, self.text.find("#"))):
            raise self.error(f"a spreadsheet's error stands in place of a value: {error[0]}")

    @property
    def content(self) -> str:
        """Without a comment that starts with #."""
        return self.text.partition("#")[0].strip()


def _decode(content: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and content[:200].count(0) > len(content[:200]) / 3:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        return content.decode(encoding or "utf-8")
    except UnicodeDecodeError:  # a legacy code page; only names can differ between them
        return content.decode("cp1252", errors="replace")


def read_lines(location: Location, limit: float = LARGEST_TEXT) -> list[Line]:
    try:
        if location.local and (size := location.local.stat().st_size) > limit:
            raise InputError(f"{location} has {format_bytes(size)}; the limit is {format_bytes(limit)}")
        text = _decode(location.read()).translate(_PLAIN).rstrip("\0")
    except FileNotFoundError:
        raise InputError(f"{location} does not exist") from None
    except OSError as error:
        raise InputError(f"cannot read {location}: {error.strerror}") from error
    if "\0" in text:
        raise InputError(f"{location} is not a text file; save a spreadsheet as CSV, and unpack an archive")
    name = str(location)
    return [
        Line(name, number, line.strip(" ").rstrip(), " " * (len(line) - len(line.lstrip(" "))))
        for number, line in enumerate(re.split(r"\r*\n|\r", text), 1)
    ]


def column_key(title: str) -> str:
    """`RA (deg)`, `ra_deg` and `RA deg` all give `ra_deg`."""
    return "_".join(re.findall(r"[a-z0-9]+", re.sub("[µμ]", "u", title.lower().replace("°", " deg"))))


def _cells(line: Line, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.text.split()
    try:
        return [cell.strip() for cell in next(csv.reader([line.text], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error as error:
        raise line.error(str(error)) from error


def _decimal_point(cell: str) -> str:
    return cell.replace(",", ".") if _NUMBER.fullmatch(cell.replace(",", ".", 1)) else cell


def _ungrouped(cell: str) -> str:
    found = _MILLIONS.fullmatch(cell)
    return cell.replace(found["mark"], "") if found else cell


def split_cells(line: Line, delimiter: str) -> list[str]:
    """The values of a row, as a spreadsheet shows them and with decimal points."""
    cells = list(map(_ungrouped, _cells(line, delimiter)))
    numbers = [cell for cell in cells if _NUMBER.fullmatch(_decimal_point(cell))]
    sure = "".join(number for number in numbers if not _GROUPED.fullmatch(number))
    decimal_marks = set(sure) & set(".,")
    for number in filter(_GROUPED.fullmatch, numbers):
        if decimal_marks and not decimal_marks & set(number):
            raise line.error(f"{number} has another decimal mark than its row; leave out thousands separators")
    return [_unguarded(_decimal_point(cell)) for cell in cells]


def _guarded(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def _unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def csv_text(header: Sequence[str], rows: Iterable[Iterable[Any]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows([*map(_guarded, row)] for row in itertools.chain([header], rows))
    return buffer.getvalue()


@dataclass(frozen=True)
class Table:
    """Delimited text with a header row, which titles and comments may precede."""

    preamble: Sequence[Line]
    header: Line
    keys: list[str]
    delimiter: str
    body: Sequence[Line]

    @staticmethod
    def find(lines: Sequence[Line], wanted: Callable[[list[str]], bool]) -> "Table | None":
        """The table under the first line whose column keys are `wanted`."""
        for index, line in enumerate(lines[:100]):
            bare = Line(line.file, line.number, line.text.lstrip("#"))
            for delimiter in ",;\t| ":
                keys = [column_key(title) for title in _cells(bare, delimiter)]
                if wanted(keys):
                    return Table(lines[:index], line, keys, delimiter, lines[index + 1 :])
        return None

    def rows(self) -> Iterator[tuple[Line, dict[str, str]]]:
        """Each line that holds values, with its cells by column key."""
        for line in self.body:
            cells = split_cells(line, self.delimiter)
            if line.text.startswith("#"):
                line.check_comment()
                continue
            if not any(cells) or line.text == self.header.text:
                continue
            if any(cells[len(self.keys) :]):
                raise line.error(
                    f"{len(cells)} values under {len(self.keys)} column names; is a comma used for decimals?"
                )
            yield line, dict(zip(self.keys, cells, strict=False))
