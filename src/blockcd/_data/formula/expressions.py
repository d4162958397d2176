"""The Python inside a term of a formula. Each column in it is written as Q('name'), however it was first written."""

import ast
import builtins
import inspect
import re
from collections.abc import Callable, Collection, Iterator
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cache, partial
from importlib import import_module
from itertools import count
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from .table import Table, unknown_column

QUOTED = re.compile(r"""("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')|`([^`]*)`""")  # a string, or a name in backticks
LIBRARIES = "blockcd", "ast", "sklearn", "joblib"  # whose frames lie between a fit and the caller's own
LONGEST_CONSTANT = 200  # entries of a list that is taken from the caller. A longer one is data, and must be a column

# What a stored formula may hold
ELEMENTWISE = (
    *("abs", "sqrt", "cbrt", "square", "power", "sign", "floor", "ceil", "round"),
    *("minimum", "maximum", "clip", "where"),
    *("exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "sin", "cos", "tan", "tanh"),
)
LEARNING = "center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc"
STORED = "Q", "I", "exp10", *ELEMENTWISE, *LEARNING
OPERATORS = ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr
MOST_FUNCTIONS = 1000  # the degree or the df of a stored transform


@cache
def functions() -> dict[str, Any]:
    try:
        from formulaic.transforms import TRANSFORMS
    except ImportError:
        raise ImportError('formulas need formulaic: pip install "blockcd[formula]"') from None

    def stacked(*columns: Any) -> Any:
        return np.column_stack(columns)

    own = {name: getattr(np, name) for name in ELEMENTWISE}
    own |= {"exp10": partial(np.power, 10.0), "Surv": stacked, "cbind": stacked}
    own["bs"] = partial(TRANSFORMS["bs"], extrapolation="extend")  # as in R. Held-out rows may lie beyond the knots
    return TRANSFORMS | own


class Imported(NamedTuple):
    """A module of the caller's, which could not itself be pickled."""

    name: str


@dataclass(frozen=True)
class Expression:
    """`states` are what its transforms have learned, in the order of their calls.

    `context` holds the caller's own functions and modules.
    """

    code: str
    states: list[dict[str, Any]] = field(default_factory=list)
    context: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, tree: ast.expr, columns: Collection[str]) -> "Expression":
        resolver = Resolver(columns)
        return cls(ast.unparse(resolver.visit(deepcopy(tree))), context=resolver.context)

    @property
    def tree(self) -> ast.expr:
        return ast.parse(self.code, mode="eval").body

    @property
    def column(self) -> str | None:
        """The name of the column, if it is no more than that."""
        return column_of(self.tree)

    @property
    def shown(self) -> str:
        return re.sub(r"Q\('([^']*)'\)", r"\1", self.code)

    @property
    def columns(self) -> set[str]:
        return {name for node in ast.walk(self.tree) if (name := column_of(node)) is not None}

    @property
    def learns(self) -> bool:
        names = {node.id for node in ast.walk(self.tree) if isinstance(node, ast.Name)}
        return any(map(self.is_learning, names))

    def is_learning(self, name: str) -> bool:
        return name in LEARNING or getattr(self.context.get(name), "__is_stateful_transform__", False)

    def learned(self, table: Table) -> "Expression":
        if not self.learns:
            return self
        states: list[dict[str, Any]] = []
        self.run(table, states)
        return replace(self, states=states)

    def evaluate(self, table: Table | None) -> Any:
        return self.run(table, deepcopy(self.states))

    def run(self, table: Table | None, states: list[dict[str, Any]]) -> Any:
        calls = count()

        def with_state(transform: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
            if (k := next(calls)) == len(states):
                states.append({})
            return transform(*arguments, _state=states[k], **keywords)

        given = {name: import_module(one.name) if type(one) is Imported else one for name, one in self.context.items()}
        known: dict[str, Any] = functions() | given | {"Q": table and table.values}
        known |= {name: partial(with_state, known[name]) for name in known if self.is_learning(name)}
        tree = ast.Expression(InFloats().visit(self.tree))
        with np.errstate(all="ignore"):  # what is not finite gets an error that names its term
            return eval(compile(tree, "<formula>", "eval"), known)

    def require_stored(self) -> None:
        """Raise, by name, at anything that is not arithmetic on columns or one of the `STORED` transforms."""
        for name in self.context:
            raise not_stored(name)
        for refused in refusals(self.tree):
            raise not_stored(refused)


def not_stored(what: str) -> ValueError:
    return ValueError(
        f"a stored formula cannot hold {what}: it may have only arithmetic, comparisons and the transforms "
        f"{', '.join(STORED[1:])}. Compute that column beforehand"
    )


def refusals(node: ast.AST) -> Iterator[str]:
    """Yield the text of what may not be stored."""
    children: list[Any]
    match node:
        case ast.Constant(value=bool() | int() | float() | str() | None):
            children = []
        case ast.List(elts=children) | ast.Tuple(elts=children):
            pass
        case ast.UnaryOp(operand=operand):
            children = [operand]
        case ast.Compare(left=left, comparators=others):
            children = [left, *others]
        case ast.BinOp(left=left, op=operator, right=right) if isinstance(operator, OPERATORS):
            children = [left, right]
        case ast.Call(func=function, args=arguments, keywords=keywords):
            yield from refusals_of_call(node, ast.unparse(function))
            children = [*arguments, *(keyword.value for keyword in keywords)]
        case _:
            yield ast.unparse(node)
            children = []
    for child in children:
        yield from refusals(child)


def refusals_of_call(call: ast.Call, name: str) -> Iterator[str]:
    if name not in STORED and name not in [f"np.{own}" for own in ELEMENTWISE]:
        yield name
    is_odd = any(not keyword.arg or keyword.arg.startswith("_") for keyword in call.keywords)
    is_odd |= name == "Q" and column_of(call) is None
    if name in ("poly", "bs", "cr", "cs", "cc"):
        sizes = call.args[1:] + [keyword.value for keyword in call.keywords if keyword.arg in ("degree", "df")]
        is_odd |= not all(isinstance(one, ast.Constant) and (one.value or 0) in range(MOST_FUNCTIONS) for one in sizes)
    if is_odd:
        yield ast.unparse(call)


def parsed(text: str) -> ast.expr:
    code = QUOTED.sub(lambda found: found[1] or f"Q({found[2]!r})", text)
    try:
        return ast.parse(code.strip(), mode="eval").body
    except SyntaxError as error:
        raise ValueError(f"the formula has {text!r}, which is not valid Python: {error.msg}") from None


def lookup(name: str) -> ast.expr:
    return ast.Call(ast.Name("Q", ast.Load()), [ast.Constant(name)], [])


def column_of(node: ast.AST) -> str | None:
    match node:
        case ast.Call(func=ast.Name("Q"), args=[ast.Constant(str() as name)], keywords=[]):
            return name
    return None


class InFloats(ast.NodeTransformer):
    """Whole numbers in arithmetic become floats, so that no power and no repeated text can grow without limit."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        for operand in node.left, node.right:
            while isinstance(operand, ast.UnaryOp):
                operand = operand.operand
            if isinstance(operand, ast.Constant) and isinstance(operand.value, int):
                operand.value = float(operand.value)
        return node


class Resolver(ast.NodeTransformer):
    """A name is a column, or else a transform, or else a function, a module or a constant of the caller's."""

    def __init__(self, columns: Collection[str]) -> None:
        self.columns = columns
        self.context: dict[str, Any] = {}

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if (name := column_of(node)) is not None and name not in self.columns:
            raise unknown_column(name, self.columns)
        node.func = self.outside(node.func.id, True) if isinstance(node.func, ast.Name) else self.visit(node.func)
        node.args = list(map(self.visit, node.args))
        node.keywords = list(map(self.visit, node.keywords))
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        return node if ast.unparse(node.value) in ("np", "contr") else self.generic_visit(node)

    def visit_Lambda(self, node: ast.Lambda) -> ast.AST:
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return lookup(node.id) if node.id in self.columns else self.outside(node.id, False)

    def outside(self, name: str, is_called: bool) -> ast.expr:
        if name in functions() and (is_called or name[0].isupper()):  # contrasts need not be called
            return ast.Name(name, ast.Load())
        value = of_caller(name)
        if isinstance(value, np.ndarray | np.generic) and value.size <= LONGEST_CONSTANT:
            value = value.tolist()
        if isinstance(value, ModuleType):
            self.context[name] = Imported(value.__name__)
        elif callable(value) and (is_called or not hasattr(builtins, name) or isinstance(value, type)):
            self.context[name] = value
        elif is_called:
            raise ValueError(f"the formula calls {name!r}, which is neither one of its transforms nor a function")
        elif isinstance(value, int | float | str) or (
            isinstance(value, list | tuple) and len(value) <= LONGEST_CONSTANT
        ):
            return parsed(repr(value))
        else:
            raise unknown_column(name, self.columns)
        return ast.Name(name, ast.Load())


def of_caller(name: str) -> Any:
    """Return what a name means in the code that called the library, or None."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in LIBRARIES:
        frame = frame.f_back
    scopes = [frame.f_locals, frame.f_globals] if frame else []
    return next((scope[name] for scope in [*scopes, vars(builtins)] if name in scope), None)
