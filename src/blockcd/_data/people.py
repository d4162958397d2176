"""Finds the people of a genotype file in a data frame."""

from collections import Counter
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np

from .._util import validation as check
from .._util.types import Array, Indices
from .columns import factorised, wrapped
from .features import listed
from .frames import column_labels, is_frame
from .partitions import is_lazy_frame
from .text import is_number, level_of

Key = tuple[Any, ...]


def common_people(families: Array, samples: Array, frame: Any, on: Any) -> tuple[Indices, Any]:
    """Return the rising rows of the file that the frame has, and the frame's rows in that order."""
    if not is_frame(frame) or is_lazy_frame(frame):
        raise TypeError(f"frame must be a pandas, polars or Arrow data frame, not {check.type_name(frame)}")
    names = list(on) if isinstance(on, list | tuple) else [on]
    if len(names) not in (1, 2):
        raise ValueError(f"on must name the column of people, or those of families and of people, not {on!r}")
    pairs = [
        comparable(texts, frame, name) for texts, name in zip((families, samples)[-len(names) :], names, strict=True)
    ]
    in_file, in_frame = (list(zip(*side, strict=True)) for side in zip(*pairs, strict=True))
    require_distinct("the .fam file", in_file)
    require_distinct("the frame", in_frame)

    places = {key: i for i, key in enumerate(in_frame) if None not in key}
    rows = [i for i, key in enumerate(in_file) if key in places]
    if not rows:
        raise ValueError(
            f"the genotypes and the frame have nobody in common. The .fam file has {shown(in_file)}, "
            f"and the frame has {shown(in_frame)}"
        )
    if len(rows) < max(len(in_file), len(in_frame)):
        check.advise(
            f"align has kept {len(rows)} people. The genotypes lost {len(in_file) - len(rows)} of {len(in_file)}, "
            f"and the frame lost {len(in_frame) - len(rows)} of {len(in_frame)}."
        )
    return np.array(rows, np.intp), taken(frame, [places[in_file[i]] for i in rows])


def comparable(texts: Array, frame: Any, name: Any) -> tuple[list[Any], list[Any]]:
    """Return the ids of both sides. If the frame's were read as numbers, so are the file's, since 007 has become 7."""
    codes, values = ids_of(frame, name)
    if not all(map(is_number, values)):
        ids = [*(level_of(value, name) for value in values), None]
        return [level_of(text, name) for text in texts], [ids[code] for code in codes.tolist()]
    floats = (value for value in values if isinstance(value, float | np.floating) and np.isfinite(value))
    if any(abs(np.spacing(value)) > 1 for value in floats):
        raise ValueError(f"column {name!r} has ids that are too long for floats, and have lost digits. Read it as text")
    numbers = [*(as_number(str(value)) for value in values), None]
    return list(map(as_number, texts)), [numbers[code] for code in codes.tolist()]


def ids_of(frame: Any, name: Any) -> tuple[Array, list[Any]]:
    """PLINK 2 marks its first title with #, and pandas may hold the ids as its index."""
    if name not in column_labels(frame) and name in getattr(getattr(frame, "index", None), "names", ()):
        frame = frame.reset_index(name)
    labels = column_labels(frame)
    for label in name, f"#{name}":
        if label in labels:
            return factorised(wrapped(frame)[:, labels.index(label)], name)
    raise ValueError(f"on names the column {name!r}, but the frame has {listed(list(map(repr, labels)))}")


def as_number(text: str) -> Decimal | str | None:
    """Text that is no number stays as it is, and so matches none."""
    try:
        number = Decimal(text)
    except InvalidOperation:
        return text
    return number if number.is_finite() else None


def require_distinct(side: str, keys: list[Key]) -> None:
    repeated = [key for key, count in Counter(keys).items() if count > 1 and None not in key]
    if repeated:
        advice = 'Drop the repeats; or if families share ids, pass on=["FID", "IID"]'
        raise ValueError(f"{side} has repeated ids: {shown(repeated)}. {advice}")


def shown(keys: list[Key]) -> str:
    return listed([" ".join(map(str, key)) for key in keys])


def taken(frame: Any, rows: list[int]) -> Any:
    """A pandas index that only counts the rows counts them anew."""
    if not hasattr(frame, "iloc"):
        return frame.take(rows) if hasattr(frame, "take") else frame[rows]
    only_counts = frame.index.names == [None] and frame.index.dtype.kind in "iu"
    return frame.iloc[rows].reset_index(drop=True) if only_counts else frame.iloc[rows]
