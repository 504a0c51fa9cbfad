"""Sphinx's settings. `make docs` builds the site from the repository's root folder.

The pages are plain Markdown, so that they can be read in the repository too. What only Sphinx
understands, such as the tables of contents, is in `docs/site` or is added here as a page is read.
"""

import ast
import re
from pathlib import Path

import pcrbayes

DOCS = Path(__file__).parent
ROOT = DOCS.parent

project, release = "pcrbayes", pcrbayes.__version__
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/site/**", "notebooks/*.ipynb"]
extensions = [
    "myst_nb",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    # The equations are then drawn without a network too.
    "sphinx-mathjax-offline",
]

# As GitHub has them: $x$, $$x$$, fenced math, and an anchor for each heading.
myst_enable_extensions = ["dollarmath"]
myst_dmath_double_inline = True
myst_fence_as_directive = ["math"]
myst_heading_anchors = 6
nb_execution_mode = "off"
# It would turn the two hyphens of a flag into a dash.
smartquotes = False

autodoc_default_options = {"members": True, "exclude-members": "rv_type"}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autosummary_generate = False
default_role = "py:obj"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_title = f"pcrbayes {release}"
html_theme_options = {
    "footer_start": [],
    "header_links_before_dropdown": 7,
    "secondary_sidebar_items": ["page-toc"],
    "show_toc_level": 2,
}
html_sidebars = {root_doc: []}
html_copy_source = False
html_static_path = ["site/static"]
html_css_files = ["site.css"]
templates_path = ["site/templates"]
html_additional_pages = {"index": "index.html"}

SECTIONS = ["tutorials", "guides", "notebooks", "explanation", "lookup", "api"]
# The page that a link to each folder leads to.
FOLDERS = {"models": "models", "notebooks": "notebooks"}


def toctree(pages, *options):
    return "\n".join(["\n```{toctree}", *options, "", *pages, "```\n"])


def unlisted_pages():
    """Return the pages that no section lists, so that a new one is never left out of the site."""
    sections = "".join(path.read_text("utf-8") for path in DOCS.glob("site/*.md"))
    listed = re.findall(r"(?m)^\.\./([\w-]+)$", sections)
    return [f"../{path.stem}" for path in sorted(DOCS.glob("*.md")) if path.stem not in listed]


def notebooks():
    """Return the notebooks in the order of their numbers, in which 10 follows 9."""
    names = [path.stem for path in ROOT.glob("notebooks/*.ipynb")]
    names.sort(key=lambda name: name.partition("-")[0].zfill(3))
    return [f"/notebooks/{name}" for name in names]


def model_listings():
    for path in sorted(ROOT.glob("models/*.py")):
        summary = ast.get_docstring(ast.parse(path.read_text("utf-8"))).partition("\n")[0]
        yield f"\n## {path.name}\n\n{summary}\n\n```{{literalinclude}} /models/{path.name}\n```\n"


def complete_page(app, name, source):
    additions = {
        root_doc: lambda: toctree([f"docs/site/{section}" for section in SECTIONS], ":hidden:"),
        "docs/site/guides": lambda: toctree(unlisted_pages(), ":maxdepth: 1"),
        "docs/site/notebooks": lambda: toctree([*notebooks(), "models"], ":maxdepth: 1"),
        "docs/site/models": lambda: "".join(model_listings()),
    }
    for folder, page in FOLDERS.items():
        source[0] = re.sub(rf"\]\((\.\./)?{folder}/?\)", f"](/docs/site/{page}.md)", source[0])
    if name in additions:
        source[0] += additions[name]()


def setup(app):
    app.connect("source-read", complete_page)
