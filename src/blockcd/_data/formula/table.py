"""The columns of a frame that a formula reads."""

from collections.abc import Collection, Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np

from ..._util import validation as check
from ..._util.types import Array, Floats
from ..categories import Distinct
from ..columns import cells, wrapped
from ..features import listed
from ..frames import column_names, is_frame
from ..partitions import is_lazy_frame
from ..text import not_usable


def as_frame(data: Any) -> Any:
    if isinstance(data, Mapping):
        import pandas as pd

        data = pd.DataFrame(data)
    if not (is_frame(data) and column_names(data)):
        raise TypeError(f"a formula needs a data frame with string column names, not {check.type_name(data)}")
    return data


def unknown_column(name: str, names: Collection[str]) -> ValueError:
    close = get_close_matches(name, names, 1)
    hint = f"Did you mean {close[0]!r}?" if close else f"Its columns are {listed(list(names))}"
    return ValueError(f"the formula names the column {name!r}, which the data frame does not have. {hint}")


def with_columns(data: Any, wanted: Collection[str]) -> Any:
    """Return a frame in memory that has only some columns."""
    names = column_names(data) or ()
    for name in wanted:
        if name not in names:
            raise unknown_column(name, names)
        if names.count(name) > 1:
            raise ValueError(f"the formula names the column {name!r}, which the data frame has more than once")
    kept = [name for name in names if name in wanted] or list(names[:1])
    data = data.select(kept) if hasattr(type(data), "select") else data[kept]
    return data.compute() if is_lazy_frame(data) else data


class Table:
    """`fills` stand for the missing numbers of some columns."""

    def __init__(self, data: Any, fills: Mapping[str, float] | None = None) -> None:
        self.data = data
        self.fills = fills or {}
        self.places = {name: j for j, name in enumerate(column_names(data) or ())}
        self.frame = wrapped(data)
        if self.frame is None:
            raise TypeError(f"a formula needs a pandas, polars or Arrow data frame, not {check.type_name(data)}")
        self.n_rows = len(self.frame)
        if not self.n_rows:
            raise ValueError("the data frame must have at least one row")

    def series(self, name: str) -> Any:
        return self.frame[:, self.places[name]]

    def is_numeric(self, name: str) -> bool:
        import narwhals.stable.v2 as nw

        dtype = self.series(name).dtype
        return dtype.is_numeric() or dtype == nw.Boolean

    def distinct(self, name: str) -> Distinct:
        dtype = self.series(name).dtype
        if dtype.is_temporal() or dtype.is_nested():
            raise not_usable(name, "dates or times" if dtype.is_temporal() else f"values of type {dtype}")
        return Distinct.of(self.series(name), name)

    def raw_numbers(self, name: str) -> Floats:
        return check.numeric(f"column {name!r}", cells(self.series(name), name)).astype(np.float64)

    def numbers(self, name: str) -> Floats:
        values = self.raw_numbers(name)
        if name in self.fills:
            values[np.isnan(values)] = self.fills[name]
        require_present(name, ~np.isnan(values))
        return values

    def plain_columns(self) -> dict[str, Any]:
        """Return each column as an array of numbers, or as the fields of a `Distinct`."""
        return {
            name: self.series(name).to_numpy() if self.is_numeric(name) else self.distinct(name)._asdict()
            for name in self.places
        }

    def values(self, name: str) -> Any:
        """Return a new pandas series, for an expression. Integers become floats, whose powers do not wrap around."""
        import narwhals.stable.v2 as nw
        import pandas as pd

        series = self.series(name)
        if self.is_numeric(name):
            numbers = self.numbers(name)
            return pd.Series(numbers.astype(bool) if series.dtype == nw.Boolean and name not in self.fills else numbers)
        native = series.to_native()
        return native.reset_index(drop=True) if isinstance(native, pd.Series) else pd.Series(series.to_list())


def frame_of(plain_columns: dict[str, Any]) -> Any:
    """The inverse of `Table.plain_columns`."""
    import pandas as pd

    def column(codes: Array, values: list[Any], is_category: bool, order: list[Any], counts: None) -> Any:
        cells = np.array([*values, None], object)[codes]
        return pd.Categorical(cells, order or None, ordered=bool(order)) if is_category else cells

    return pd.DataFrame({name: column(**own) if isinstance(own, dict) else own for name, own in plain_columns.items()})


def require_present(name: str, is_present: Array) -> None:
    if not is_present.all():
        raise ValueError(
            f"column {name!r} has a missing value (NaN) in row {is_present.argmin()}, and {np.sum(~is_present)} in "
            'all. Fill them in or drop those rows. A fit takes missing="mean" or "drop" for that'
        )
