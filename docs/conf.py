"""Sphinx's settings for the manual, which `make docs` builds."""

import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx

import torchgt

project, release = "torchgt", torchgt.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", "torchgt"
html_show_copyright = html_copy_source = False
html_static_path, html_css_files = ["static"], ["manual.css"]
html_math_renderer = "mathml"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "code"  # docstrings put names in single backticks
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_mock_imports = ["accelerate", "lightning", "transformers"]
python_maximum_signature_line_length = 400
napoleon_use_ivar, napoleon_use_param = True, False  # so that arguments listed together stay together
toc_object_entries_show_parents = "hide"


def write_mathml(translator: Any, node: nodes.Element) -> None:
    """Browsers typeset MathML themselves, so the site needs no script from the internet."""
    if isinstance(node, nodes.math):
        translator.body.append(convert(node.astext()))
    else:
        translator.body.append(f'<div class="equation">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def keep_equations_as_typed(
    app: Sphinx, what: str, name: str, value: Any, options: Any, lines: list[str]
) -> None:
    """A docstring's equations are indented plain text, which reST would run together as a quotation."""
    prose, *sections = re.split(r"(?m)^(?=(?:Args|Attributes|Example|Returns|Raises):$)", "\n".join(lines))
    prose = re.sub(r"\n\n(?=    \S)", "\n\n.. code-block:: text\n\n", prose)
    lines[:] = "".join([prose, *sections]).split("\n")


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("autodoc-process-docstring", keep_equations_as_typed, priority=100)
