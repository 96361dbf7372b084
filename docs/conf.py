"""Settings of the documentation site. CONTRIBUTING.md has the command that builds it.

Its source is the whole checkout, so that the pages' links also work where they are read as files.
"""

import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import cbjax

project = "cbjax"
release = cbjax.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxarg.ext"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "notebooks/*.ipynb"]

html_theme = "furo"
html_title = f"cbjax {release}"
html_show_copyright = False
html_copy_source = False
html_math_renderer = "mathml"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # CI runs the notebooks in a step of their own.

smartquotes = False  # The quotes in docstrings are those of Python strings.
default_role = "code"
autodoc_default_options = {"members": True, "inherited-members": "object,tuple,BaseException"}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # Each argument's description says what it takes.
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

CONTENTS = {
    "Tutorial": ["tutorial", "contents"],
    "Guides": [
        *("reading", "fitting", "terms", "checking"),
        *("renewal", "capital", "catastrophes", "many-risks", "running"),
    ],
    "The model and its limits": ["model", "levy", "limits", "performance", "other-tools"],
    "Reference": ["api", "command-line", "glossary", "formats", "extending", "upgrading"],
    "Contributing": ["architecture"],
}
NOTEBOOKS = ["ledger_to_capital", "renewal", "policy_panel", "hundred_risks", "paper", "autodiff"]

# The models' other methods are internal.
MODEL_METHODS = {
    *("replace", "log_prob", "sample", "cdf", "survival", "active_set_prob", "log_likelihood"),
    *("total_intensity", "active_set_intensity", "log_density", "log_survival", "log_partial"),
    *("inverse_survival", "tail_index", "initial"),
}


def add_contents(app, name, source):
    if name != root_doc:
        return
    parts = {title: [f"docs/{page}" for page in pages] for title, pages in CONTENTS.items()}
    parts["Contributing"].append("CONTRIBUTING")
    parts["Notebooks"] = [f"notebooks/{notebook}" for notebook in NOTEBOOKS]
    for title, pages in parts.items():
        source[0] += "\n".join(
            ["", "```{toctree}", ":hidden:", f":caption: {title}", *pages, "```"]
        )


def is_internal(app, what, name, member, skip, options):
    function = getattr(member, "fget", member)
    module = getattr(function, "__module__", None) or ""
    is_of_a_model = module.startswith(("cbjax.model", "cbjax.numerics"))
    return True if is_of_a_model and name not in MODEL_METHODS else None


def as_mathml(display):
    """Browsers draw MathML themselves, so the formulas need no script and no network."""

    def visit(translator, node):
        formula = convert(node.astext(), display=display)
        # Without a mathematical font, a bar that must stretch is not drawn at all.
        formula = formula.replace('stretchy="true">&#x000AF;', 'stretchy="false">&#x000AF;')
        is_block = display == "block"
        translator.body.append(f'<div class="formula">{formula}</div>' if is_block else formula)
        raise nodes.SkipNode

    return visit, None


def add_front_page(app, error):
    if error is None:
        shutil.copy(Path(app.outdir) / "README.html", Path(app.outdir) / "index.html")


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("autodoc-skip-member", is_internal)
    app.connect("build-finished", add_front_page)
    app.add_html_math_renderer("mathml", as_mathml("inline"), as_mathml("block"))
