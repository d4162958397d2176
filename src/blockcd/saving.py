"""Models in files that are not pickles."""

import json
import os
import stat
from pathlib import Path
from typing import Any

from ._util import validation as check
from ._util.docs import documented
from ._util.files import write_whole

__all__ = ["load", "save"]

FORMAT = "blockcd"
VERSION = 1
LARGEST_FILE = 2**29  # bytes. To parse a file takes several times its size in memory


@documented()
def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a model to a JSON file, from which `load` makes one that predicts the same, to the bit.

    The file holds no training rows and no code. If this fails, any old file is left whole.

    Parameters
    ----------
    model : Result, Path, CVResult or fitted estimator
        A formula may hold only arithmetic, comparisons and a fixed list of transforms.
    path : str or path
        Where to write it.

    Examples
    --------
    >>> import blockcd as bc
    >>> model = bc.Lasso(alpha=0.1).fit([[0], [1], [2]], [0, 1, 2])
    >>> bc.save(model, "model.json")
    >>> print(bc.load("model.json").predict([[3]]))
    [2.7]
    """
    from ._files.estimators import MODELS  # it imports scikit-learn

    if MODELS.kind_of(model) is None:
        raise TypeError(f"model must be a result, a path or one of blockcd's estimators, not {check.type_name(model)}")
    document = {"format": FORMAT, "version": VERSION, "model": MODELS.write(model)}
    content = json.dumps(document, allow_nan=False).encode()
    if len(content) > LARGEST_FILE:
        raise ValueError(f"this model would take {len(content):,} bytes, and a file may have {LARGEST_FILE:,}")
    write_whole(path, content)


@documented()
def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that `save` has written.

    It runs no code from the file, and checks every field. What is not such a model gets a ValueError.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    Result, Path, CVResult or estimator
        What was saved.

    Examples
    --------
    >>> import blockcd as bc
    >>> bc.save(bc.solve(bc.Problem([[1], [2]], [2, 4])), "result.json")
    >>> print(bc.load("result.json").coef.round(6))
    [2.]
    """
    from ._files.codecs import Malformed, read_at
    from ._files.estimators import MODELS

    try:
        return read_at("model", MODELS, document_in(Path(path)).get("model"))
    except Malformed as error:
        raise ValueError(f"{path} is damaged: {'.'.join(map(str, error.path))} {error}") from None
    except RecursionError:
        raise ValueError(f"{path} is nested too deeply to be a model that blockcd saved") from None


def document_in(path: Path) -> dict[str, Any]:
    foreign = f"{path} is not a model that blockcd saved"
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise ValueError(f"{foreign}: it is not a file")
    if status.st_size > LARGEST_FILE:
        raise ValueError(f"{foreign}: it is too large, with {status.st_size:,} bytes and at most {LARGEST_FILE:,}")
    content = path.read_bytes().removeprefix(b"\xef\xbb\xbf").lstrip()  # an editor may have marked it as UTF-8
    if not content.startswith(b"{") or f'"{FORMAT}"'.encode() not in content:
        raise ValueError(f"{foreign}, or is truncated. If it is a pickle that you trust, open it with pickle")
    try:
        document = json.loads(content)
    except ValueError as error:
        raise ValueError(f"{path} is truncated or damaged, and is not valid JSON: {error}") from None
    version = document.get("version")
    if document.get("format") != FORMAT or type(version) is not int or version < 1:
        raise ValueError(f'{foreign}: it must have "format": "{FORMAT}" and a version')
    if version > VERSION:
        raise ValueError(f"{path} was saved in version {version} of the format: it needs a newer blockcd")
    return document
