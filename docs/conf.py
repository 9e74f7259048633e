"""The manual as a site. Nothing is fetched, in building it or in reading it."""

import inspect

from docutils import nodes
from latex2mathml.converter import convert

import riccati_sde

project, release = "riccati_sde", riccati_sde.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc", "sphinxcontrib.bibtex"]
exclude_patterns = ["_build"]
default_role, smartquotes = "literal", False

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
bibtex_bibfiles, bibtex_default_style = ["references.bib"], "plain"

autodoc_default_options = {"members": True, "imported-members": True}
autodoc_typehints, autodoc_member_order = "none", "bysource"
numpydoc_show_class_members, add_module_names = False, False
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", project
html_math_renderer = "mathml"
html_show_copyright = html_show_sourcelink = False


def write_math(translator, node):
    """Browsers typeset MathML themselves, so the pages need no script."""
    latex = node.astext().replace("'", r"^{\top}")  # Without a math font, a prime all but vanishes.
    if isinstance(node, nodes.math):
        translator.body.append(convert(latex))
    else:
        for line in latex.strip().split("\n\n"):
            translator.body.append(f"<p>{convert(line, display='block')}</p>")
    raise nodes.SkipNode


def skip_internal(app, what, name, value, skip, options):
    """A class offers users only the methods that have an example; the rest serve the package."""
    is_offered = callable(value) and "Examples" in (inspect.getdoc(value) or "")
    return skip or (what == "class" and not is_offered)


def setup(app):
    app.add_html_math_renderer("mathml", (write_math, None), (write_math, None))
    app.connect("autodoc-skip-member", skip_internal)
