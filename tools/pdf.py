"""Print the built site as one PDF, with its cross-references kept as links."""

import shutil
from html import escape
from pathlib import Path
from urllib.parse import urlsplit

from bs4 import BeautifulSoup
from playwright.sync_api import Page
from pypdf import PdfReader

import matchid

from . import PDF, ROOT, SITE
from .address import SITE_URL
from .browser import load, open_site
from .build import site_is_current, stamp_site
from .notebooks import read_built
from .pages import book_pages

PLACE_FOR_LINK = "<!-- the link to the PDF -->"  # on the front page
TEXT_WIDTH = 794 - 2 * 57  # A4 less the margins, in CSS pixels
SCREEN_ONLY = ".headerlink, .toctree-wrapper, summary, .slider, .pdf-link"
OMISSION = (
    "The library's API reference is on the website only. "
    "Code that the website folds away, mostly for tables and figures, is not printed. "
    "A figure that moves on the website is printed at one position."
)

# Shrinks each wide table and formula to fit, then lists whatever would still be cut off.
FIT_TO_PAGE = """() => {
    const wide = box => box.scrollWidth > box.clientWidth + 1;
    const scrollers = ".pst-scrollable-table-container, .text_html, div.math";
    for (const box of document.querySelectorAll(scrollers))
        for (let zoom = 0.95; wide(box) && zoom > 0.55; zoom -= 0.05)
            for (const child of box.children) child.style.zoom = zoom;
    const edge = document.documentElement.clientWidth + 1;
    return [...document.querySelectorAll("article *")]
        .filter(box => !box.closest("mjx-assistive-mml, mjx-stretchy-h, mjx-stretchy-v"))
        .filter(box => box.getBoundingClientRect().right > edge
            || (getComputedStyle(box).overflowX != "visible" && wide(box)))
        .map(box => box.outerHTML.slice(0, 150));
}"""


def printed_pages() -> list[str]:
    return [page for page in book_pages() if not page.startswith("api")]


def _article(page: str) -> BeautifulSoup:
    """A page's text, with its anchors made unique and its links pointed within the document."""
    article = read_built(page, SITE).select("article.bd-article")[0]
    for extra in article.select(f"{SCREEN_ONLY}, .tag_hide-input details"):
        extra.decompose()
    for folded in article.select("details"):
        folded.unwrap()
    for solution in article.select(".dropdown"):
        solution["class"] = " ".join(c for c in solution["class"] if c != "dropdown")
    for anchor in article.select("[id]"):
        anchor["id"] = f"{page}--{anchor['id']}"
    article["id"] = f"{page}--"
    printed = printed_pages()
    for link in article.select("a[href]"):
        target = urlsplit(str(link["href"]))
        if target.scheme:
            continue
        other = Path(target.path).name.removesuffix(".html") or page
        if other in printed:
            link["href"] = f"#{other}--{target.fragment}"
        else:
            link.unwrap()  # a download, or a page that is not printed
    return BeautifulSoup(str(article), "html.parser")


def _title_page(title: str) -> str:
    return (
        f'<div class="title-page"><p class="title">{title}</p><p>The matchid developers</p>'
        f"<p>Version {matchid.__version__}</p><p>{escape(SITE_URL)}</p></div>"
    )


def _contents(articles: dict[str, BeautifulSoup]) -> str:
    entries = "".join(
        f'<p><a href="#{page}--">{article.select("h1")[0].decode_contents()}</a>'
        '<span class="folio" style="float: right"></span></p>'
        for page, article in articles.items()
    )
    return f'<article class="bd-article"><h1>Contents</h1>{entries}<p>{OMISSION}</p></article>'


def whole_book() -> str:
    articles = {page: _article(page) for page in printed_pages()}
    front = articles.pop("index")
    title = front.select("h1")[0].get_text()
    head = read_built("markets", SITE).select("head")[0]  # a page that loads MathJax
    head.select("title")[0].string = title
    parts = [_title_page(title), _contents(articles), front, *articles.values()]
    return (
        f'<!DOCTYPE html><html lang="en" data-content_root="../" data-theme="light">{head}'
        f'<body class="bd-content" id="whole-book">{"".join(map(str, parts))}</body></html>'
    )


def _print(page: Page) -> None:
    page.pdf(
        path=PDF,
        format="A4",
        margin={"top": "57px", "right": "57px", "bottom": "70px", "left": "57px"},
        print_background=True,
        outline=True,
        tagged=True,
        display_header_footer=True,
        header_template="<span></span>",
        footer_template='<span class="pageNumber" style="margin:auto;font-size:9px"></span>',
    )


def _chapter_starts() -> list[int]:
    reader = PdfReader(PDF)
    links = [reader.named_destinations[f"/{page}--"] for page in printed_pages()[1:]]
    return [(reader.get_destination_page_number(link) or 0) + 1 for link in links]


def _put_on_site() -> None:
    """Copy the PDF into the site, and link it from the front page."""
    shutil.copy(PDF, SITE)
    front = SITE / "book" / "index.html"
    link = f'<span class="pdf-link">The book is also <a href="../{PDF.name}">a PDF</a>.</span>'
    front.write_text(front.read_text("utf-8").replace(PLACE_FOR_LINK, link), "utf-8")
    stamp_site()


def main() -> None:
    if not site_is_current():
        raise SystemExit("The site is not built from today's sources. Run `make book` first.")
    with open_site() as (browser, address):
        page = browser.new_page(viewport={"width": TEXT_WIDTH, "height": 1000})
        page.emulate_media(media="print")
        url = f"{address}/book/whole-book.html"
        page.route(url, lambda route: route.fulfill(body=whole_book(), content_type="text/html"))
        load(page, url)
        if clipped := page.evaluate(FIT_TO_PAGE):
            raise SystemExit("Too wide to print:\n" + "\n".join(clipped[:10]))
        _print(page)  # once to learn where the chapters start, and again with that filled in
        page.locator(".folio").evaluate_all(
            "(spans, starts) => spans.forEach((span, k) => span.textContent = starts[k])",
            _chapter_starts(),
        )
        _print(page)
    _put_on_site()
    print(f"Wrote {PDF.relative_to(ROOT)}")


if __name__ == "__main__":
    main()
