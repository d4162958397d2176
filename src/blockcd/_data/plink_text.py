"""Reads the .fam, .bim, .psam and .pvar files of PLINK, as PLINK reads them and as R and pandas write them.

The .bed file has no names: the k-th record of a text file owns its k-th row or column. A line that is wrongly kept or
skipped therefore gives every later person another's genotypes, so a line that cannot be judged is an error.
"""

import codecs
import re
from collections.abc import Generator, Iterator
from contextlib import closing
from decimal import Decimal
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from .._util import validation as check
from .._util.types import Array, Indices

FIELDS = 6  # on a line of either file
EXAMINED_LINES = 1000  # lines at the top of a file, from which its layout is judged
LARGEST_POSITION = 2**63 - 1

QUOTED_OR_BARE = re.compile(r'"(?:[^"]|"")*"(?=\s|$)|\S+')
QUOTED_OR_UP_TO_TAB = re.compile(r'(?:^|\t)( *"(?:[^"]|"")*" *(?=\t|$)|[^\t]*)')
WHOLE_NUMBER = re.compile(r"[-+]?\d+(\.\d*)?([eE][-+]?\d{1,2})?")
AS_FLOAT = re.compile(r"\d+\.0+|\d(\.\d+)?e\+\d\d")  # how pandas and R write a whole number that they hold as a float
MISSING = {"", ".", "NA", "N/A", "NAN", "NONE", "NULL"}
SEXES = {"M", "F", "U", "MALE", "FEMALE", "UNKNOWN"}
SEX_TITLES = {"SEX", "GENDER"}
NOT_PHENOTYPES = {"FID", "IID", "SID", "PAT", "MAT", "SEX"}  # PLINK 2 takes any other column for a phenotype
# The titles that R and pandas give to columns that have none.
DEFAULT_TITLES = [[f"{prefix}{k}" for k in range(first, first + 5)] for prefix, first in (("V", 1), ("X", 1), ("", 0))]


class Line(NamedTuple):
    number: int
    text: str


class Layout(NamedTuple):
    """Where the wanted fields are on a line, which has at least `width`. A place is None if the file lacks it."""

    places: tuple[int | None, ...]
    width: int

    def after_row_names(self) -> "Layout":
        return Layout(tuple(None if k is None else k + 1 for k in self.places), self.width + 1)


class TextFile:
    """What the two kinds of file share. Each kind says what its header looks like, and where its fields are."""

    marks: tuple[str, ...]  # the first title of a header, in PLINK 2
    absent: tuple[str, ...]  # what stands for each wanted field where the file has no such column

    def __init__(self, path: str) -> None:
        self.path = path
        self.header: list[str] = []
        self.is_tabbed = False

    def records(self) -> Iterator[tuple[Line, list[str]]]:
        """Yield each line that is a sample or a variant, with its wanted fields."""
        with closing(self.lines()) as lines:
            top = list(islice(lines, EXAMINED_LINES))
            if top and not self.header and self.is_header(top):
                self.header = titles(top.pop(0).text)
            if not top:
                raise ValueError(f"{self.path} is empty")
            self.is_tabbed = is_tabbed(top, len(self.header) or FIELDS)
            layout = self.layout([self.fields(line) for line in top])
            wanted = list(zip(layout.places, self.absent, strict=True))
            for line in chain(top, lines):
                fields = self.fields(line)
                if len(fields) < layout.width:
                    raise self.error(line, f"has {len(fields)} fields, and needs {layout.width} between spaces or tabs")
                yield line, [absent if k is None else fields[k] for k, absent in wanted]

    def lines(self) -> Generator[Line, None, None]:
        """Yield the lines that are neither blank nor comments, and note a header among the opening comments."""
        has_begun = False
        with open(self.path, encoding=encoding_of(self.path), errors="replace") as file:
            for number, text in enumerate(file, 1):
                start = text.lstrip()[:1]
                if start == "#":
                    self.note_comment(Line(number, text), has_begun)
                elif start:
                    has_begun = True
                    yield Line(number, text.rstrip("\n"))

    def note_comment(self, line: Line, has_begun: bool) -> None:
        found = titles(line.text)
        if not has_begun and found and found[0] in self.marks:
            self.header = found

    def fields(self, line: Line) -> list[str]:
        if not self.is_tabbed:
            return between_spaces(line.text)
        fields = between_tabs(line.text)
        if "" not in fields:
            return fields
        filled = [field for field in fields if field]
        is_padded = len(filled) >= (len(self.header) or FIELDS)  # otherwise an empty field is a missing value
        return filled if is_padded else fields

    def lacks_first_title(self, rows: list[list[str]]) -> bool:
        """R and pandas give no title to the names of the rows."""
        return all(len(row) == len(self.header) + 1 for row in rows)

    def error(self, line: Line, fault: str) -> ValueError:
        return ValueError(f"{self.path}, line {line.number}, {fault}: {line.text[:80]!r}")

    def is_header(self, top: list[Line]) -> bool:
        """Whether the first of these lines, which has no # before it, holds the titles of the columns."""
        raise NotImplementedError

    def layout(self, rows: list[list[str]]) -> Layout:
        raise NotImplementedError


class Fam(TextFile):
    """Its wanted fields are the family, the sample and the phenotype."""

    marks = "FID", "IID"
    absent = "0", "", "-9"

    def note_comment(self, line: Line, has_begun: bool) -> None:
        super().note_comment(line, has_begun)
        fields = line.text.split()
        if len(fields) == FIELDS and fields[0] != "#" and fields[4] in ("0", "1", "2") and is_number(fields[5]):
            check.advise(
                f"{self.path}, line {line.number}, looks like a sample, but it starts with # and is skipped, as in "
                "PLINK. If the .bed file holds that sample, remove the #, or later samples get the wrong genotypes."
            )

    def fields(self, line: Line) -> list[str]:
        """pandas writes nothing for a missing value, so a separator at the end may stand before a phenotype."""
        fields = super().fields(line)
        if len(fields) < FIELDS and line.text.count(" ") == FIELDS - 1 and not self.is_tabbed:
            return list(map(unquoted, line.text.split(" ")))
        if line.text.endswith((" ", "\t", '""')) and fields[-1]:
            fields.append("")
        return fields

    def is_header(self, top: list[Line]) -> bool:
        first = titles(top[0].text)
        if "IID" in first[:2] or SEX_TITLES & set(first[4:5]) or first[:5] in DEFAULT_TITLES:
            return True
        if len(top) > 1 and lacks_sex_and_phenotype(first) and not lacks_sex_and_phenotype(titles(top[1].text)):
            raise self.error(top[0], "looks like a header. If it is one, start it with #; if not, mend its sex")
        return False

    def layout(self, rows: list[list[str]]) -> Layout:
        header = self.header
        in_usual_order = header[:2] == ["FID", "IID"] and len(header) >= FIELDS and header[4] in SEX_TITLES
        if "IID" in header and not in_usual_order:
            family = header.index("FID") if "FID" in header else None
            phenotype = next((k for k, title in enumerate(header) if title not in NOT_PHENOTYPES), None)
            layout = Layout((family, header.index("IID"), phenotype), len(header))
        else:
            layout = Layout((0, 1, 5), FIELDS)
        return layout.after_row_names() if self.has_row_names(rows) else layout

    def has_row_names(self, rows: list[list[str]]) -> bool:
        """With no header, the sign is a serial number before the family, and a different "father" on every line."""
        if self.header:
            if not self.lacks_first_title(rows):
                return False
            if any(row[-1] for row in rows):  # otherwise the lines may just end in a space
                return True
        if len(rows) < 2 or not all(len(row) > FIELDS and row[0].isdigit() for row in rows):
            return False
        return len({row[0] for row in rows}) == len({row[2] for row in rows}) == len(rows)


class Bim(TextFile):
    """Its wanted fields are the chromosome, the name, the position, the counted allele and the other."""

    marks = ("CHROM",)
    absent = ("",) * 5
    named = "CHROM", "ID", "POS", "ALT", "REF"

    def fields(self, line: Line) -> list[str]:
        fields = super().fields(line)
        while fields and not fields[-1]:  # an allele is never empty
            fields.pop()
        return fields

    def is_header(self, top: list[Line]) -> bool:
        first = titles(top[0].text)
        has_titles = len(first) >= FIELDS - 1 and first[0].startswith("CH") and not any(map(is_number, first))
        return (has_titles and not re.search(r"\d", first[0] + first[1])) or first[:5] in DEFAULT_TITLES

    def layout(self, rows: list[list[str]]) -> Layout:
        if set(self.named) <= set(self.header):
            places = tuple(map(self.header.index, self.named))
            layout = Layout(places, max(places) + 1)
            return layout.after_row_names() if self.lacks_first_title(rows) else layout
        without_centimorgans = Layout((0, 1, 2, 3, 4), FIELDS - 1)
        if len(rows[0]) == max(map(len, rows)) == without_centimorgans.width:
            return without_centimorgans
        layout = Layout((0, 1, 3, 4, 5), FIELDS)
        return layout.after_row_names() if self.has_row_names(rows) else layout

    def has_row_names(self, rows: list[list[str]]) -> bool:
        """The sign is a serial number before the chromosome, and a position where an allele belongs."""
        is_shifted = all(len(row) > FIELDS and row[0].isdigit() and is_number(row[4]) for row in rows)
        return is_shifted and not all(is_number(row[2]) for row in rows)


def read_fam(path: str) -> list[Array]:
    """Return the families, the samples and the phenotypes, all as text."""
    file = Fam(path)
    families, samples, phenotypes = [], [], []
    for line, (family, sample, phenotype) in file.records():
        if not sample:  # such as a title or a total, which a spreadsheet has padded with tabs
            raise file.error(line, "names no sample. If it is not one, remove it")
        families.append(family)
        samples.append(sample)
        phenotypes.append(phenotype)
    return [np.array(column, object) for column in (identifiers(families), identifiers(samples), phenotypes)]


def read_bim(path: str) -> list[Array]:
    """Return the chromosomes, the names, the positions, the counted alleles and the others."""
    file = Bim(path)
    chromosomes, names, positions, counted, others = [], [], [], [], []
    codes = Codes()
    for line, (chromosome, name, position, first, second) in file.records():
        base_pair = whole_number(position)
        if base_pair is None or abs(base_pair) > LARGEST_POSITION:
            raise file.error(line, f"has the position {position!r}, which must be a whole number, or 0 if unknown")
        chromosomes.append(codes[chromosome])
        names.append(name or ".")
        positions.append(base_pair)
        counted.append(codes[first])
        others.append(codes[second])
    columns = [np.array(column, object) for column in (chromosomes, names, counted, others)]
    return [*columns[:2], np.array(positions, np.int64), *columns[2:]]


def by_allele(sites: list[Array]) -> tuple[list[Array], Indices]:
    """Give each alternate allele of the sites of a .pvar file its own record. Return also how many each site has."""
    alternates = np.array([text.count(",") + 1 for text in sites[3]])
    records = [column.repeat(alternates) for column in sites]
    if alternates.max() > 1:
        records[3][:] = ",".join(sites[3]).split(",")
    return records, alternates


class Codes(dict[str, str]):
    """Chromosomes and alleles, of which "1.0" is "1". They recur, so equal ones share one string."""

    def __missing__(self, text: str) -> str:
        self[text] = as_integer(text)
        return self[text]


def encoding_of(path: str) -> str:
    """Spreadsheets and PowerShell write UTF-16, and mark it."""
    with open(path, "rb") as file:
        return "utf-16" if file.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig"


def is_tabbed(lines: list[Line], width: int) -> bool:
    """Whether tabs alone set the fields apart, so that a name may hold a space. PLINK also takes a mix of the two."""
    fewest_by_spaces = min(len(between_spaces(line.text)) for line in lines)
    fewest_by_tabs = min(len(between_tabs(line.text)) for line in lines)
    return fewest_by_tabs >= min(fewest_by_spaces, width) and all("\t" in line.text for line in lines)


def between_spaces(text: str) -> list[str]:
    return list(map(unquoted, QUOTED_OR_BARE.findall(text))) if '"' in text else text.split()


def between_tabs(text: str) -> list[str]:
    if '"' in text:
        return [unquoted(field.strip()) for field in QUOTED_OR_UP_TO_TAB.findall(text)]
    fields = text.split("\t")
    return [field.strip() for field in fields] if " " in text else fields


def unquoted(field: str) -> str:
    is_quoted = len(field) > 1 and field[0] == field[-1] == '"'
    return field[1:-1].replace('""', '"').strip() if is_quoted else field


def titles(text: str) -> list[str]:
    """Return the fields of a line that may be a header, in capitals and without its #."""
    fields = between_tabs(text) if text.count("\t") >= FIELDS - 2 else between_spaces(text)
    found = [field.strip().upper() for field in fields if field.strip()]
    return [found[0].removeprefix("#"), *found[1:]] if found else []


def lacks_sex_and_phenotype(fields: list[str]) -> bool:
    """Whether a full line, in capitals, has other words in both places."""
    if len(fields) < FIELDS:
        return False
    return not any(is_number(field) or field in MISSING or field in SEXES for field in fields[4:FIELDS])


def is_number(text: str) -> bool:
    return not np.isnan(number(text))


def number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan


def whole_number(text: str) -> int | None:
    """Read 100000, 100000.0 or 1e+05."""
    if text.isdecimal() and len(text) < 20:
        return int(text)
    if not WHOLE_NUMBER.fullmatch(text):
        return None
    value = Decimal(text)
    return int(value) if value == int(value) else None


def as_integer(text: str) -> str:
    value = whole_number(text) if AS_FLOAT.fullmatch(text) else None
    return text if value is None else str(value)


def identifiers(column: list[str]) -> list[str]:
    """Restore integers that were written as floats. Beside a name such as "1.1", though, "1.0" is a name too."""
    restored = list(map(as_integer, column))
    return restored if all(text.isdecimal() or text.upper() in MISSING for text in restored) else column
