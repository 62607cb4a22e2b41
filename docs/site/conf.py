"""Sphinx's settings. `build.py` gathers the pages and runs Sphinx."""

import sys
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from numpydoc.xref import DEFAULT_LINKS
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import bayes2sre

# These two are attributes of the package, and Sphinx can document only what it can import by name.
sys.modules |= {"bayes2sre.plots": bayes2sre.plots, "bayes2sre.datasets": bayes2sre.datasets}

project = "bayes2sre"
author = "the bayes2sre developers"
release = bayes2sre.__version__

extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
templates_path = [str(Path(__file__).parent / "templates")]
default_role = "code"

myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # It would turn the two hyphens of a flag into a dash.
nb_execution_mode = "off"  # The notebooks hold their results, and the tests run them.

autodoc_typehints = "none"  # The docstrings give the types in words.
toc_object_entries_show_parents = "hide"
numpydoc_show_class_members = False
numpydoc_xref_param_type = True
numpydoc_xref_ignore = "all"
numpydoc_xref_aliases = {name: f"bayes2sre.{name}" for name in bayes2sre.__all__ if name[0].isupper()}
numpydoc_xref_aliases |= {name: name for name in DEFAULT_LINKS}  # Those would link to Python's manual, on the network.
# A file system that ignores case would confuse this page with that of the class Influence.
autosummary_filename_map = {"bayes2sre.influence": "bayes2sre.influence-function"}

html_theme = "sphinx_book_theme"
html_title = f"bayes2sre {release}"
html_theme_options = {
    "home_page_in_toc": True,
    "navbar_persistent": [],
    "use_download_button": False,
    "use_fullscreen_button": False,
}
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False
html_math_renderer = "mathml"


def _inline_math(translator: HTML5Translator, node: nodes.math) -> None:
    translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _displayed_math(translator: HTML5Translator, node: nodes.math_block) -> None:
    translator.body.append(f'<div class="equation">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    # Browsers draw MathML themselves, whereas MathJax would be fetched from the network.
    app.add_html_math_renderer("mathml", (_inline_math, None), (_displayed_math, None))
