"""Lets a numpydoc docstring take entries from others, so that what is shared is written once."""

import inspect
import re
import sys
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")

SECTIONS = "Parameters", "Returns", "Attributes", "See Also", "Notes", "References", "Examples"
HEADING, ENTRY = re.compile(r"\n\n([A-Z][\w ]+)\n-+\n"), re.compile(r"^((\S+).*)((?:\n .*)*)", re.MULTILINE)
STARS = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}


def documented(*sources: Any) -> Callable[[T], T]:
    """Complete a docstring from some sources, which are docstrings or have them. The first to have an entry wins.

    Parameters are those of the signature, in its order and with its defaults. Attributes are those of all sources.
    The target also gets a `plain_signature`.
    """

    def complete(target: Any) -> Any:
        if sys.flags.optimize > 1:  # python -OO drops docstrings
            return target
        own, *others = (sections(one if isinstance(one, str) else one.__doc__) for one in (target, *sources))
        known = entries("Parameters", [own, *others])
        given = [one for one in inspect.signature(target).parameters.values() if one.name not in ("self", "cls")]
        own["Parameters"] = "\n".join(parameter(one, known) for one in given)
        if isinstance(target, type):
            own["Attributes"] = "\n".join(map("".join, entries("Attributes", [own, *others]).values()))
        else:
            own["Returns"] = next((one["Returns"] for one in (own, *others) if "Returns" in one), "")
        parts = [f"{name}\n{'-' * len(name)}\n{own[name]}" for name in SECTIONS if own.get(name)]
        target.__doc__ = "\n\n".join([own[""], *parts]) + "\n"
        return plain_signature(target)

    return complete


def plain_signature(target: T) -> T:
    """Leave types and private parameters out of what `help` shows of a function, or of a class and its methods.

    Python spells each `ArrayLike` out in 300 characters, and the docstring gives the types in words. The annotations
    themselves stay.
    """
    functions: list[Any] = own_methods(target) if isinstance(target, type) else [target]
    for function in functions:
        given = inspect.signature(function).parameters.values()
        public = [one for one in given if not one.name.startswith("_")]
        function.__signature__ = inspect.Signature([one.replace(annotation=one.empty) for one in public])
    return target


def own_methods(cls: type) -> list[Any]:
    """Return the constructor and the public methods that this package wrote, as plain functions."""
    members = (member for base in cls.__mro__ for member in vars(base).items())
    public = (value for name, value in members if name in ("__init__", "__call__") or not name.startswith("_"))
    functions = (getattr(value, "__func__", value) for value in public)
    return [one for one in functions if inspect.isfunction(one) and one.__module__.startswith("blockcd.")]


def sections(text: str) -> dict[str, str]:
    """By heading. What comes before the first has none."""
    parts = ["", *HEADING.split(inspect.cleandoc(text))]
    return dict(zip(parts[::2], parts[1::2], strict=True))


def entries(heading: str, sources: list[dict[str, str]]) -> dict[str, tuple[str, str]]:
    found: dict[str, tuple[str, str]] = {}
    for source in sources:
        for line, name, text in ENTRY.findall(source.get(heading, "")):
            found.setdefault(name, (line, text))
    return found


def parameter(given: inspect.Parameter, known: dict[str, tuple[str, str]]) -> str:
    line, text = known[STARS.get(given.kind, "") + given.name]  # type: ignore[call-overload]
    if given.default is given.empty:
        return line + text
    return f"{line.partition(', default=')[0]}, default={given.default!r}{text}"
