"""Builds the manual as a site, in build/docs/html. It uses no network, and any warning fails it.

The Markdown pages are copied with their paths, so that their links hold both here and in the repository.
"""

import inspect
import posixpath
import re
import shutil
import sys
from pathlib import Path

import blockcd as bc

ROOT = Path(__file__).resolve().parents[1]
SITE = ROOT / "build" / "docs"
SOURCE = SITE / "source"
PAGES = "*.md", "LICENSE", "docs/**/*", "bench/README.md"
UNLISTED = {"Start": ["docs/README"], "How to": ["gallery/index"], "Reference": ["reference/index"]}  # by section


def public_methods(cls):
    """Those that blockcd wrote, or took over from a private base."""
    members = inspect.getmembers(cls, lambda value: inspect.isfunction(value) or inspect.ismethod(value))
    methods = (name for name, _ in members if not name.startswith("_"))
    own = [name for name in methods if (getattr(getattr(cls, name), "__module__", "") or "").startswith("blockcd")]
    if issubclass(cls, bc.Loss) or not cls.__module__.endswith("losses"):
        return [name for name in own if name not in ("path", "get_metadata_routing")]
    return [name for name in own if name in vars(cls)]  # the rest are the solver's interface


def reference():
    """The public names, by the heading that they stand under."""
    estimators = [name for name in bc.__all__ if ".estimators." in getattr(bc, name).__module__]
    found = {"Problems, solvers and results": [f"blockcd.{name}" for name in bc.__all__ if name not in estimators]}
    found["Estimators"] = [f"blockcd.{name}" for name in estimators]
    for module in (bc.additive, bc.plot, bc.theory, bc.datasets):
        found[module.__name__] = [f"{module.__name__}.{name}" for name in module.__all__]
    return found


def resolve(name):
    module, _, last = name.rpartition(".")
    return getattr(sys.modules[module], last)


def write_reference():
    (folder := SOURCE / "reference").mkdir()
    index = "Every public name\n=================\n"
    for heading, names in reference().items():
        index += f"\n{heading}\n{'-' * len(heading)}\n\n.. autosummary::\n   :signatures: none\n\n"
        index += "".join(f"   ~{name}\n" for name in names)
        for name in names:
            title, value = name.removeprefix("blockcd."), resolve(name)
            page = f"{title}\n{'=' * len(title)}\n\n.. currentmodule:: blockcd\n\n"
            page += f".. auto{'class' if inspect.isclass(value) else 'function'}:: {name}\n"
            if inspect.isclass(value) and (methods := public_methods(value)):
                page += f"   :members: {', '.join(methods)}\n"
            # Some names differ only in case, which some file systems ignore.
            (folder / f"{title}{'.class' * inspect.isclass(value)}.rst").write_text(page, encoding="utf-8")
    (folder / "index.rst").write_text(f"{index}\n.. toctree::\n   :hidden:\n   :glob:\n\n   *\n", encoding="utf-8")


def sidebar():
    """Return a toctree for each section of the page of contents."""
    _, *sections = (ROOT / "docs" / "README.md").read_text(encoding="utf-8").split("\n## ")
    trees = []
    for section in sections:
        caption, _, table = section.partition("\n")
        pages = [posixpath.normpath(f"docs/{page}") for page in re.findall(r"^\| \[.*?\]\((\S+)\.md\)", table, re.M)]
        entries = "\n".join([*pages, *UNLISTED.get(caption, ())])
        trees.append(f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n")
    return "".join(trees)


def main():
    from sphinx.cmd.build import build_main  # the tests read the names from here, and need no Sphinx

    shutil.rmtree(SITE, ignore_errors=True)
    for page in (page for pattern in PAGES for page in ROOT.glob(pattern) if page.is_file()):
        (copy := SOURCE / page.relative_to(ROOT)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(page, copy)
    write_reference()
    readme = (SOURCE / "README.md").rename(SOURCE / "index.md")
    readme.write_text(readme.read_text(encoding="utf-8") + sidebar(), encoding="utf-8")
    return build_main(["-q", "--fail-on-warning", "-c", str(ROOT / "docs"), str(SOURCE), str(SITE / "html")])


if __name__ == "__main__":
    sys.exit(main())
