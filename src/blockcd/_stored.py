"""The paths under which stored pickles name private classes that have since moved."""

import sys

from ._data import features, matrix, variants
from ._data.matrix import categorical, genotypes, stacked
from ._model import specification, summary

MOVED = {
    "_features": features,
    "_variants": variants,
    "_specification": specification,
    "_summary": summary,
    "_matrix": matrix,
    "_matrix.categorical": categorical,
    "_matrix.genotypes": genotypes,
    "_matrix.stacked": stacked,
}


def keep_old_paths() -> None:
    for path, module in MOVED.items():
        sys.modules[f"{__package__}.{path}"] = module
