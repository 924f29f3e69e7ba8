"""The notebooks that the site offers, whose prose is plain Markdown and so reads in any Jupyter.

Sphinx has resolved every number, reference and citation. So the prose comes from the built page,
and only the code from the source.
"""

import base64
import mimetypes
import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urljoin, urlsplit

import jupytext
import nbformat
from bs4 import BeautifulSoup, Tag
from markdownify import MarkdownConverter

from .address import SITE_URL, install_command
from .pages import read_page

# These mark where a code cell stands in the prose, and where a section begins. No text has them.
CELL = "\ue000"
SECTION = "\ue001"
# What Markdown would read as markup: anywhere in a text, and at the start of a paragraph.
MARKUP = re.compile(r"[\\<*_`~]|&(?=#?\w+;)|\](?=\()")
OPENS_A_BLOCK = re.compile(r"^(\s*\d*)((?<=\d)[.)] |(?<!\d)(?:[-+] |[#>]))")


def plain_notebook(page: str, site: Path) -> nbformat.NotebookNode:
    article = read_built(page, site).select("article.bd-article")[0]
    drawn = set()  # the labels of the figures and tables that cells make
    in_solution = []  # for each code cell on the page
    for box in article.find_all("div", class_="cell"):
        in_solution.append(box.find_parent(class_="dropdown") is not None)
        drawn |= {str(exhibit["id"]) for exhibit in box.find_all(["figure", "table"], id=True)}
        box.replace_with(CELL)
    for extra in article.select("a.headerlink, script"):
        extra.decompose()
    _call_by_name(drawn, article)
    references = _references(article, site)
    _resolve_links(article, page)
    images = _attach_images(article, site)
    first, *passages = _markdown(article).split(CELL)

    source = jupytext.reads(read_page(page), "md:myst")
    cells = [*_prose_cells(_opening()), *_prose_cells(first)]
    for cell in source.cells:
        if cell.cell_type == "code":
            cells.append(cell)
            if _is_on_the_page(cell):
                if in_solution.pop(0):
                    cell.metadata.setdefault("jupyter", {})["source_hidden"] = True
                cells += _prose_cells(passages.pop(0))
    assert not passages, f"{page} shows more code cells than its source has"
    cells += _prose_cells(references)
    for number, cell in enumerate(cells):
        cell.id = f"cell-{number}"  # in place of a random one
        if used := {name: images[name] for name in images if f"(attachment:{name})" in cell.source}:
            cell.attachments = used
    kernel = {"kernelspec": source.metadata["kernelspec"]}
    return nbformat.v4.new_notebook(cells=cells, metadata=kernel)


def read_built(page: str, site: Path) -> BeautifulSoup:
    return BeautifulSoup((site / "book" / f"{page}.html").read_text("utf-8"), "lxml")


def _opening() -> str:
    save = "" if SITE_URL else "save `matchid.zip` from that page beside this notebook, "
    steps = f"Otherwise {save}run this line once in a cell, and then restart the kernel:"
    return (
        "**To install.** This notebook needs Python 3.11 or later and the library `matchid`, which "
        "you already have if you followed the steps on the book's front page.\n\n"
        f"{steps}\n\n```\n%{install_command()}\n```\n\n"
        "The numbers in the text come from the book's build, and do not follow your edits. If an "
        "edit overturns a claim that a cell checks, the cell says so and goes on. "
        "To see a folded cell's code, click it."
    )


def _prose_cells(text: str) -> list[nbformat.NotebookNode]:
    """A cell for each section, so that Jupyter can fold the sections and list them."""
    sections = (section.strip() for section in text.split(SECTION))
    return [nbformat.v4.new_markdown_cell(section) for section in sections if section]


def _is_on_the_page(cell: nbformat.NotebookNode) -> bool:
    tags = {tag.replace("_", "-") for tag in cell.metadata.get("tags", [])}
    return "remove-cell" not in tags and not {"remove-input", "remove-output"} <= tags


def _call_by_name(labels: set[str], article: Tag) -> None:
    """Write "Figure *gaussian-ridge*" for "Figure 3.1", as the caption does in a notebook."""
    for link in article.select("a:has(.std-numref)"):
        label = str(link["href"]).removeprefix("#")
        if label in labels:
            kind = link.get_text().split()[0]
            name = label.partition("-")[2]
            link.replace_with(BeautifulSoup(f"{kind} <em>{name}</em>", "html.parser"))


def _references(article: Tag, site: Path) -> str:
    """The bibliography's entries that the page cites, as a last section."""
    links = article.select(".bibtex-citation a[href^='references.html']")
    cited = {urlsplit(str(link["href"])).fragment for link in links}
    if not cited:
        return ""
    entries = read_built("references", site).select("div.citation")
    lines = [_markdown(entry.select("p")[0]) for entry in entries if entry["id"] in cited]
    return "\n".join(["## References", "", *(f"- {line.strip()}" for line in lines)])


def _resolve_links(article: Tag, page: str) -> None:
    """Point links to other pages at the site if its address is known, or leave only their text."""
    for link in article.select("a[href]"):
        target = urlsplit(str(link["href"]))
        link.attrs.pop("title", None)
        if target.scheme:
            continue
        if SITE_URL and target.path:
            link["href"] = urljoin(f"{SITE_URL}/book/{page}.html", str(link["href"]))
        elif link.select(".doc, .std-ref"):  # a page's or a section's title
            link.replace_with(f"“{link.get_text()}”")
        else:
            link.unwrap()


def _attach_images(article: Tag, site: Path) -> dict[str, dict[str, str]]:
    """Point the prose's images at attachments, and return those. A download has no other files."""
    attachments = {}
    for number, image in enumerate(article.select("img[src^='../']")):
        path = site / "book" / unquote(str(image["src"]))
        name = f"image-{number}{path.suffix}"
        kind = str(mimetypes.guess_type(name)[0])
        attachments[name] = {kind: base64.b64encode(path.read_bytes()).decode()}
        image["src"] = f"attachment:{name}"
    return attachments


def _folded(title: str, body: str) -> str:
    """A drop-down. Jupyter cannot fold across cells, so each passage between them has its own."""
    first, *rest = (passage.strip() for passage in body.split(CELL))
    folds = [_details(title, first or "The code is in the folded cell below.")]
    folds += [_details(f"{title}, continued", passage) if passage else "" for passage in rest]
    return CELL.join(folds)


def _details(summary: str, text: str) -> str:
    return f"\n\n<details><summary>{summary}</summary>\n\n{text}\n\n</details>\n\n"


def _markdown(element: Tag) -> str:
    converter = _Converter(heading_style="ATX", bullets="-", wrap=True, wrap_width=None)
    return converter.convert_soup(element)


def _tex(element: Tag) -> str:
    """A formula without its brackets, on one line: in a quotation, Jupyter would typeset ">"."""
    return " ".join(element.get_text().strip()[2:-2].split())


class _Converter(MarkdownConverter):
    """Adds Sphinx's mathematics, propositions and drop-downs to what markdownify converts.

    Its type stubs leave out the methods that its manual says to override.
    """

    def escape(self, text: str, parent_tags: Any) -> str:
        text = MARKUP.sub(r"\\\g<0>", text)
        if "table" in parent_tags:
            text = text.replace("|", r"\|")
        # Markdown removes the backslash, and MathJax then pairs any two dollars in one element.
        return text.replace("$", r"<span>\$</span>")

    def convert_section(self, element: Tag, text: str, parent_tags: set[str]) -> str:
        mark = "" if "div" in parent_tags else SECTION  # a proposition's body is a section too
        return f"\n\n{mark}{text.strip()}\n\n"

    def convert_span(self, element: Tag, text: str, parent_tags: set[str]) -> str:
        if "math" not in element.get_attribute_list("class"):
            return text
        formula = _tex(element)
        if "table" in parent_tags:  # where a bar would end the table's cell
            formula = formula.replace(r"\|", r"\Vert ").replace("|", r"\vert ")
        return f"${formula}$"

    def convert_div(self, element: Tag, text: str, parent_tags: set[str]) -> str:
        classes = element.get_attribute_list("class")
        if "math" in classes:
            number = element.select_one(".eqno")
            tag = rf" \tag{{{number.extract().get_text().strip('()')}}}" if number else ""
            return f"\n\n$$ {_tex(element)}{tag} $$\n\n"
        if "dropdown" in classes:
            title, _, body = text.strip().partition("\n")
            return _folded(title.strip("*"), body)
        if "admonition" in classes:
            quote = super().convert_blockquote  # type: ignore[misc]
            return CELL.join(quote(element, passage, parent_tags) for passage in text.split(CELL))
        return super().convert_div(element, text, parent_tags)  # type: ignore[misc]

    def convert_p(self, element: Tag, text: str, parent_tags: set[str]) -> str:
        if "admonition-title" in element.get_attribute_list("class"):
            text = f"**{' '.join(text.split())}**"
        text = OPENS_A_BLOCK.sub(r"\1\\\2", text)
        return super().convert_p(element, text, parent_tags)  # type: ignore[misc]

    def convert_dt(self, element: Tag, text: str, parent_tags: set[str]) -> str:
        return f"\n\n**{text.strip()}**: "  # plain Markdown has no definition lists

    def convert_dd(self, element: Tag, text: str, parent_tags: set[str]) -> str:
        return f"{text.strip()}\n\n"
