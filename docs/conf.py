"""Sphinx's settings. `make docs` builds the site from the README and these pages, as they are."""

import shutil
import sys
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import maintgym

DOCS = Path(__file__).parent
sys.path.insert(0, str(DOCS / "tools"))

import reference  # noqa: E402

CONTENTS = {
    "Start": "research tutorial glossary",
    "Models": "lot_sizing age_rescheduling condition_rescheduling three_state_age "
    "inspection_planning fleet k_out_of_n crack_growth renewal own-model tabulate grids",
    "For researchers": "environments exact failures agents tracks offline results speed papers",
    "For engineers": "scenarios fitting advice",
    "Reference": " ".join(["api", *(f"reference/{Path(name).stem}" for name in reference.pages())]),
}

project, release = "maintgym", maintgym.__version__
author = copyright = "The maintgym maintainers"
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs", "docs/**"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 3
myst_update_mathjax = False
default_role = "literal"
autodoc_typehints = "none"
napoleon_use_ivar = True

html_theme = "furo"
html_title = f"maintgym {release}"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = False


def write_reference(app):
    (DOCS / "reference").mkdir(exist_ok=True)
    for name, text in reference.pages().items():
        (DOCS / "reference" / name).write_text(text, "utf-8")


def add_contents(app, name, source):
    """The sidebar is added here, so that the README stays plain Markdown."""
    if name == root_doc:
        for caption, names in CONTENTS.items():
            entries = [f"docs/{name}" for name in names.split()]
            entries += ["CONTRIBUTING"] * (caption == "Reference")
            source[0] += "\n".join(
                ["\n```{toctree}", ":hidden:", f":caption: {caption}", *entries, "```"]
            )


def write_formula(writer, node):
    """As MathML, which browsers draw by themselves. MathJax would need the network."""
    if isinstance(node, nodes.math_block):
        writer.body.append(f'<div class="formula">{convert(node.astext(), display="block")}</div>')
    else:
        writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def write_index(app, error):
    if error is None:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app):
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("builder-inited", write_reference)
    app.connect("source-read", add_contents)
    app.connect("build-finished", write_index)
