"""Stands in for `python -m ziglang` under Wine, where zig's Windows build cannot lock its files.

It passes its arguments to the Linux build of the same release, which the Python at LINUX_PYTHON has. Wine starts a
Linux program but cannot wait for it, so the output and the exit status come back in files.
"""

import os
import shlex
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path


def on_linux(text: object) -> str:
    """Translate the paths in an argument. Wine's drive Z: is the root, and C: is in its prefix."""
    drive_c = os.environ["WINEPREFIX"] + "/drive_c/"
    return str(text).replace("\\", "/").replace("Z:/", "/").replace("C:/", drive_c)


with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
    script, output, status = (Path(folder, name) for name in ("script", "output", "status"))
    command = shlex.join([os.environ["LINUX_PYTHON"], "-I", "-m", "ziglang", *map(on_linux, sys.argv[1:])])
    lines = [
        f"cd {shlex.quote(on_linux(Path.cwd()))}",
        'here=$(dirname "$0")',
        f'{command} >"$here/output" 2>&1',
        'echo $? >"$here/unfinished" && mv "$here/unfinished" "$here/status"',
    ]
    script.write_text("\n".join(lines), newline="\n")
    with suppress(OSError):  # the program starts, but Python gets no handle to it
        subprocess.Popen(["Z:/bin/sh", on_linux(script)])
    while not status.exists():
        time.sleep(0.05)
    sys.stdout.buffer.write(output.read_bytes())
    sys.exit(int(status.read_text()))
