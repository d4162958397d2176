"""The manual and the examples run, and say what the code does."""

import inspect
import re
import runpy
from pathlib import Path

import pytest

import blockcd as bc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def read(page):
    return page.read_text(encoding="utf-8")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def words(text):
    """Gaps at the level of rounding differ from one processor to the next."""
    return re.sub(r"\d(\.\d)?e-\d\d|0\.0e\+00|(?<=gap )0\b", "tiny", text).split()


def blocks(page, language):
    """The code of each block, padded so that its lines keep their numbers in the page."""
    text = read(page)
    found = re.finditer(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    return ["\n" * text.count("\n", 0, match.start(1)) + match[1] for match in found]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=name_of)
def test_code_runs_and_prints_what_it_says(page, scratch):
    """A comment such as `# [0 1 2]` after a print is its output, and so is a `text` block after the code."""
    printed = {}
    if "bed_reader" in read(page):
        pytest.importorskip("bed_reader")

    def record(*values, sep=" "):
        number = inspect.currentframe().f_back.f_lineno  # a line in a loop prints several times
        printed[number] = "\n".join(filter(None, [printed.get(number), sep.join(map(str, values))]))

    namespace = {"__name__": "__main__", "print": record}
    shown = {len(text) - len(text.lstrip("\n")): text for text in blocks(page, "text")}
    for code in blocks(page, "python"):
        before = len(printed)
        exec(compile(code, str(page), "exec"), namespace)
        if text := shown.get(code.count("\n") + 3):
            assert words("\n".join(list(printed.values())[before:])) == words(text)
    for number, line in enumerate(read(page).splitlines(), 1):
        if number in printed and (claim := re.search(r"  # ([\[(][-\d ,.]*[\])]|[-\d.]+)$", line)):
            assert printed[number] == claim[1], f"{page.name}:{number}"


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda example: example.name)
@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
def test_example_runs(example, scratch, capsys):
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out
    assert bool(scratch.get_fignums()) == ("pyplot" in read(example))


def test_the_version_is_stated_alike():
    assert f'version = "{bc.__version__}"' in read(ROOT / "pyproject.toml")
    assert f"## {bc.__version__}" in read(ROOT / "CHANGELOG.md")
