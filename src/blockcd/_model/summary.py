"""Tables of results, to read or to take away."""

from dataclasses import dataclass, field
from html import escape
from importlib.util import find_spec
from typing import Any

import numpy as np

from .._util import validation as check

BACKENDS = "pandas", "polars", "pyarrow"
MOST_ROWS, END_ROWS = 250, 30  # of a table that is shown whole; and at each end of a longer one


@dataclass(frozen=True, repr=False)
class Summary:
    """It prints as text, and shows as a table in a notebook. `formats` go by column, and the default is "g".

    A column of integers may be a masked array, whose masked cells are empty.
    """

    title: str
    columns: dict[str, Any]
    formats: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def cells(self) -> list[list[str]]:
        """The header, and then the rows."""
        count = len(next(iter(self.columns.values())))
        shown = range(count) if count <= MOST_ROWS else [*range(END_ROWS), -1, *range(count - END_ROWS, count)]
        return [list(self.columns), *([self.cell(name, i) for name in self.columns] for i in shown)]

    def cell(self, name: str, i: int) -> str:
        if i < 0:
            return "..."
        value = self.columns[name][i]
        if value is np.ma.masked:
            return ""
        if isinstance(value, str | np.integer):
            return str(value)
        return "unknown" if np.isnan(value) else format(value, self.formats.get(name, ".5g"))

    def is_text(self) -> list[bool]:
        return [np.asarray(values[:1]).dtype.kind in "OU" for values in self.columns.values()]

    def __repr__(self) -> str:
        cells, text = self.cells(), self.is_text()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        layout = "  ".join(f"{{:{'<' if left else '>'}{width}}}" for left, width in zip(text, widths, strict=True))
        return "\n".join([self.title, *(layout.format(*row).rstrip() for row in cells), *self.notes])

    def _repr_html_(self) -> str:
        styles = [f' style="text-align: {"left" if left else "right"}"' for left in self.is_text()]

        def line(tag: str, row: list[str]) -> str:
            cells = (f"<{tag}{style}>{escape(cell)}</{tag}>" for style, cell in zip(styles, row, strict=True))
            return f"<tr>{''.join(cells)}</tr>"

        header, *rows = self.cells()
        table = f"<thead>{line('th', header)}</thead><tbody>{''.join(line('td', row) for row in rows)}</tbody>"
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        return f"<p>{escape(self.title)}</p><table>{table}</table>{notes}"

    def to_frame(self, backend: str | None) -> Any:
        import narwhals.stable.v2 as nw

        wanted = BACKENDS if backend is None else [check.choice("backend", backend, BACKENDS)]
        found: Any = next(filter(find_spec, wanted), None)
        if found is None:
            raise ImportError(f"to_frame needs {' or '.join(wanted)}, which is optional: pip install {wanted[0]}")
        masked = [name for name, values in self.columns.items() if np.ma.isMaskedArray(values)]
        data = {name: np.asarray(values) for name, values in self.columns.items()}
        frame = nw.from_dict(data | {name: self.columns[name].tolist() for name in masked}, backend=found)
        if found == "pandas":  # its plain integers cannot be missing
            return frame.to_native().astype(dict.fromkeys(masked, "Int64"))
        return frame.with_columns(nw.col(name).cast(nw.Int64) for name in masked).to_native()


def proof(gap: float, converged: bool, separator: str = " ") -> str:
    """Return the words for a fit's gap. With no penalty, or one that is not convex, a correct fit may have none."""
    return "stationary" if converged and gap == np.inf else f"gap{separator}{gap:.2g}"
