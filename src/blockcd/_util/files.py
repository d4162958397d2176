"""Writing a file so that a failure leaves the old one whole."""

import os
import shutil
import uuid
from pathlib import Path


def write_whole(given: str | os.PathLike[str], content: bytes) -> None:
    """Write beside the file, and then take its place in one step."""
    path = Path(given).resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{path} cannot be written, since its folder does not exist")
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            if path.is_file():
                shutil.copymode(path, temporary)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
