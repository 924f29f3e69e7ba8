"""A Sphinx extension: a search for a term of the field finds the function that serves it.

An API page lists the terms in its front matter, under ``search_terms`` and the function's name.
"""

import json
from pathlib import Path

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.config import Config
from sphinx.util import logging


def use_script(app: Sphinx, config: Config) -> None:
    """Sphinx would look for a relative path in the working directory."""
    config.html_search_scorer = str(Path(app.srcdir, "book/_static/search.js"))


def index_terms(app: Sphinx, doctree: nodes.document) -> None:
    """Make each term a main index entry, which the search ranks above any page that mentions it."""
    page = app.env.docname
    for name, terms in json.loads(app.env.metadata[page].get("search_terms", "{}")).items():
        if name not in app.env.domaindata["py"]["objects"]:
            message = f"search_terms names {name}, which this page does not describe"
            logging.getLogger(__name__).warning(message, location=page)
        doctree += addnodes.index(entries=[("single", term, name, "main", None) for term in terms])


def setup(app: Sphinx) -> None:
    app.connect("config-inited", use_script)
    app.connect("doctree-read", index_terms, priority=600)  # once the front matter has been read
