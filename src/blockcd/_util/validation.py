"""Checks of arguments. Each error names the argument, the first bad position and what is allowed."""

import ctypes
import inspect
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import scipy.sparse as sp

from .types import Array, Floats

# Beyond these magnitudes the squares and products in a fit leave the range of float64.
LARGEST, SMALLEST = 1e120, 1e-120
MOST_NUMBERED = 10  # numbers that a message lists


def type_name(value: Any) -> str:
    """Return the name of a value's type for a message. A private class goes by the function that makes it."""
    return getattr(type(value), "_public_name", type(value).__name__)


def advise(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the caller's own line, however deep in the library this is."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("blockcd."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def numbered(noun: str, numbers: Sequence[int]) -> str:
    """Return words such as "fold 2" or "folds 0, 1 and 4"."""
    if len(numbers) == 1:
        return f"{noun} {numbers[0]}"
    words = [str(number) for number in numbers[:MOST_NUMBERED]]
    if len(numbers) > MOST_NUMBERED:
        words.append(f"{len(numbers) - MOST_NUMBERED} more")
    return f"{noun}s {', '.join(words[:-1])} and {words[-1]}"


@contextmanager
def located(place: str) -> Iterator[None]:
    """Say in any error where it arose. It keeps its type, and the words that scripts match on."""
    try:
        yield
    except Exception as error:
        if len(error.args) == 1 and str(error) == str(error.args[0]):
            error.args = (f"{error} (in {place})",)
        else:  # its arguments are data, as those of an OSError are
            error.add_note(f"This arose in {place}.")
        raise


def numeric(name: str, value: Any) -> Array:
    """An array of real numbers or booleans, not copied if it is one already."""
    if type(value) is not np.ndarray:
        if sp.issparse(value):
            raise TypeError(f"{name} must be a dense array, not a sparse matrix")
        unmasked(name, value)
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind == "O":
        return _from_objects(name, array)
    if array.dtype.kind not in "biuf":
        kinds = {"c": "complex values", "U": "text: check its decimal marks, padding and missing values"}
        kind = kinds.get(array.dtype.kind, f"values of type {array.dtype}")
        raise ValueError(f"{name} must hold real numbers, but it has {kind}")
    if array.dtype.char == "g" and array.dtype == np.float64:
        # On Windows and arm64 macOS a long double equals float64 to NumPy, and so would reach kernels unconverted.
        return array.view(np.float64)
    return array


def unmasked(name: str, value: Any) -> None:
    if np.ma.isMaskedArray(value):
        require(name, ~np.ma.getmaskarray(value), "masked values are not allowed")


def _from_objects(name: str, array: Array) -> Floats:
    kinds = set(map(type, array.flat))
    bad = {kind for kind in kinds if issubclass(kind, str | bytes | complex) or not hasattr(kind, "__float__")}
    if bad:
        is_real = np.vectorize(lambda entry: type(entry) not in bad, otypes=[bool])(array)
        require(name, is_real, "it must hold real numbers, with none missing", array)
    try:
        return array.astype(np.float64)
    except OverflowError:
        raise ValueError(f"{name} has a value that is too large for float64") from None


def require(name: str, fine: Any, rule: str, values: Any = None) -> None:
    """Raise at the first position where `fine` is false."""
    if np.count_nonzero(fine) == np.size(fine):
        return
    position = np.unravel_index(np.argmin(fine), np.shape(fine))
    where = f"{name}[{', '.join(map(str, position))}]" if position else name
    found = "not valid" if values is None else np.broadcast_to(values, np.shape(fine))[position]
    raise ValueError(f"{where} is {found}: {rule}")


def finite(name: str, value: Any) -> Floats:
    """A float64 copy with no NaN or infinity."""
    array = numeric(name, value).astype(np.float64)
    require(name, np.isfinite(array), "every value must be finite, not NaN or inf", array)
    return array


def vector(name: str, value: Any, length: int, per: str) -> Floats:
    """A finite vector, from a vector or a column."""
    array = finite(name, value)
    if array.shape not in ((length,), (length, 1)):
        raise ValueError(f"{name} must have one value per {per} ({length}), but its shape is {array.shape}")
    return array.reshape(length)


def largest_weight(sample_weight: Floats) -> float:
    """The largest of some row weights, of which none may be negative and one must be positive."""
    require("sample_weight", sample_weight >= 0, "a weight must be at least 0", sample_weight)
    top = float(sample_weight.max())
    if top == 0:
        raise ValueError("sample_weight is all zero: at least one weight must be positive")
    return top


def labels(name: str, value: Any, per: str, length: int | None = None) -> Array:
    """A read-only vector of numbers or of strings, none of them missing."""
    unmasked(name, value)
    try:
        array = np.array(value)
        np.unique(array)
        present = array == array
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be one label per {per}, all numbers or all strings") from None
    if array.ndim != 1 or length not in (None, len(array)):
        raise ValueError(f"{name} must be one label per {per}, but its shape is {array.shape}")
    require(name, present, "a label cannot be missing", array)
    array.flags.writeable = False
    return array


def codes(name: str, value: Any, length: int) -> Array:
    """Integers that are equal where some labels are, one for each row."""
    if hasattr(value, "factorize") and value.shape == (length,):  # pandas hashes text far sooner than NumPy sorts it
        found = value.factorize()[0]
        require(name, found >= 0, "a label cannot be missing")
        return found
    array = labels(name, value, f"row ({length})", length)
    return array if array.dtype.kind in "iu" else np.unique(array, return_inverse=True)[1]


def by_output(offset: Floats, n: int, n_outputs: int) -> Floats:
    """Offsets as (outputs, rows)."""
    if offset.shape not in ((n,), (n, 1), (n, n_outputs)):
        wanted = f"({n},)" if n_outputs == 1 else f"({n},) or ({n}, {n_outputs})"
        raise ValueError(f"offset must have shape {wanted}, not {offset.shape}")
    return np.broadcast_to(offset.reshape(n, -1).T, (n_outputs, n)).copy()


def magnitude(name: str, size: float) -> None:
    if size != 0 and not SMALLEST <= size <= LARGEST:
        raise ValueError(
            f"the scale of {name} is {size:.3g}, outside the range from {SMALLEST:g} to {LARGEST:g} that "
            "float64 arithmetic allows here: rescale it"
        )


def not_huge(name: str, size: float, limit: float = 1e300) -> float:
    """For values that may be as small as they like."""
    if size > limit:
        raise ValueError(f"the scale of {name} is {size:.3g}, too large for float64 arithmetic here: rescale it")
    return size


def number(name: str, value: Any, *, positive: bool = False) -> float:
    """A finite number that is not negative."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, (float, numbers.Real)) or isinstance(value, bool):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    result = float(value)
    if not 0 <= result < np.inf or (positive and result == 0):
        raise ValueError(f"{name} must be finite and {'above' if positive else 'at least'} 0, not {value!r}")
    return result


def integer(name: str, value: Any, least: int) -> int:
    if not isinstance(value, (int, numbers.Integral)) or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}")
    return value


def room(what: str, size: float) -> None:
    """Refuse at once a request for more bytes than this process could ever have."""
    if size > 1e8 and size > (limit := memory_limit()):
        raise MemoryError(f"{what} needs about {size / 1e9:.3g} GB, but the limit here is {limit / 1e9:.3g} GB")


def memory_limit() -> float:
    """The smallest of physical memory, the limits of control groups and the limit on address space, where known."""
    limits = [np.inf, physical_memory(), *cgroup_limits()]
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def physical_memory() -> int:
    """In bytes, or at most 0 if it is not known."""
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)()  # a MEMORYSTATUSEX, which opens with its own size; the total comes next
        status[0] = ctypes.sizeof(status)
        return status[1] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else 0
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return 0


def cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """The limits on memory of this process's control group and of each above it, in versions 2 and 1.

    A container may see its own group at the top of the tree, and the folders that are named for it not at all.
    """
    groups: dict[str, str] = {}
    with suppress(ValueError, OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), path)
    for controller, file in ("", "memory.max"), ("memory", "memory.limit_in_bytes"):
        group = PurePosixPath(groups.get(controller, "").lstrip("/"))
        for folder in group, *group.parents:
            with suppress(ValueError, OSError):  # "max" is no limit
                yield int((root / "sys/fs/cgroup" / controller / folder / file).read_text())


def stored_format(what: str, state: dict[str, Any], newest: int = 1) -> None:
    if state["format"] > newest:
        raise ValueError(f"this {what} was stored in format {state['format']}: it needs a newer blockcd")
