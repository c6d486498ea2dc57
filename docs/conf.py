"""Sphinx's settings, for `make docs`."""

import html
import re

from docutils import nodes
from latex2mathml.converter import convert

from jaxcov import __version__

project = "jaxcov"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["README.md"]  # index.rst includes it
default_role = "literal"  # for the docstrings' single backticks

# These three read Markdown as a repository's own viewer does.
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

autodoc_default_options = {"members": True, "inherited-members": "Module,ValueError,UserWarning"}
add_module_names = False
smartquotes = False  # quotes in docstrings are Python's
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_attr_annotations = False
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "furo"
html_title = "jaxcov"
html_static_path = ["manual.css"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_show_sourcelink = False
html_show_search_summary = False  # those would need a server
html_math_renderer = "mathml"


def inline_equation(writer, node):
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def displayed_equation(writer, node):
    latex, number = re.fullmatch(r"(.*?)(?:\\tag\{(\w+)\})?\s*", node.astext(), re.DOTALL).groups()
    # The converter numbers the lines of any environment but this one.
    mathml = convert(latex.replace("{aligned}", "{align*}"), display="block")
    label = f"<span>({html.escape(number)})</span>" if number else ""
    writer.body.append(f'<div class="equation"><div>{mathml}</div>{label}</div>')
    raise nodes.SkipNode


def setup(app):
    """Browsers typeset MathML themselves, where MathJax would come over the network."""
    app.add_html_math_renderer("mathml", (inline_equation, None), (displayed_equation, None))
