"""The manual as a site. Neither the build nor the pages fetch anything."""

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

import jzot

project, release = "jzot", jzot.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
nitpicky = True

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
myst_dmath_allow_digits = myst_dmath_allow_space = False  # so that prices stay prices

default_role, highlight_language = "literal", "none"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
autodoc_member_order = "bysource"
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", f"jzot {release}"
html_static_path, html_css_files = ["_static"], ["manual.css"]
html_show_copyright = html_copy_source = False
html_math_renderer = "mathml"


def write_math(translator, node):
    """Browsers draw MathML by themselves, whereas Sphinx's default loads MathJax from the web."""
    is_block = isinstance(node, nodes.math_block)
    markup = tex2mathml(node.astext(), as_block=is_block)
    translator.body.append(f'<div class="math">{markup}</div>' if is_block else markup)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_math, None), (write_math, None))
