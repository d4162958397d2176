"""Draws the manual's figures again, by running the code of each page that saves one."""

import contextlib
import io
import re
import shutil
import tempfile
from pathlib import Path

import matplotlib

DOCS = Path(__file__).resolve().parents[1] / "docs"
STYLE = {"svg.fonttype": "none", "svg.hashsalt": "blockcd"}  # text stays text, and ids repeat, so files differ little


def draw(page):
    code = "".join(re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL))
    names = re.findall(r'savefig\("(.+\.svg)"', code)
    if not names:
        return
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()):
        exec(compile(code, str(page), "exec"), {"__name__": "__main__"})
        for name in names:
            shutil.copy(name, page.parent)


if __name__ == "__main__":
    matplotlib.use("agg")
    with matplotlib.rc_context(STYLE):
        for page in sorted(DOCS.rglob("*.md")):
            draw(page)
