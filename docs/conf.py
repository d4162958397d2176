"""Sphinx's settings. `make docs` runs it, through tools/build_docs.py."""

from pathlib import Path

import blockcd

project, release = "blockcd", blockcd.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc", "sphinx_gallery.gen_gallery"]
html_theme, html_show_copyright = "furo", False
html_static_path, html_css_files = ["static"], ["wide.css"]
default_role = "py:obj"
autodoc_typehints, autosummary_generate = "none", False
python_maximum_signature_line_length = 100  # a longer one gets a line for each parameter
numpydoc_show_class_members = False
myst_heading_anchors = 3
sphinx_gallery_conf = {
    "examples_dirs": str(Path(__file__).parents[1] / "examples"),
    "gallery_dirs": "gallery",
    "filename_pattern": "",
    "download_all_examples": False,
    "write_computation_times": False,
}
