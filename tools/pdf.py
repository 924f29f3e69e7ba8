"""Print the built site as one PDF, with its cross-references kept as links."""

from pathlib import Path
from urllib.parse import urlsplit

from bs4 import BeautifulSoup
from playwright.sync_api import Page
from pypdf import PdfReader

from . import ROOT, SITE
from .browser import load, open_site
from .pages import book_pages

PDF = ROOT / "_build" / "matchid.pdf"
TEXT_WIDTH = 794 - 2 * 57  # A4 less the margins, in CSS pixels
SCREEN_ONLY = ".headerlink, .toctree-wrapper, summary, .slider"
OMISSION = (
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


def _read(page: str) -> BeautifulSoup:
    return BeautifulSoup((SITE / "book" / f"{page}.html").read_text("utf-8"), "html.parser")


def _article(page: str) -> BeautifulSoup:
    """A page's text, with its anchors made unique and its links pointed within the document."""
    article = _read(page).select("article.bd-article")[0]
    for extra in article.select(f"{SCREEN_ONLY}, .tag_hide-input details"):
        extra.decompose()
    for folded in article.select("details"):
        folded.unwrap()
    for anchor in article.select("[id]"):
        anchor["id"] = f"{page}--{anchor['id']}"
    article["id"] = f"{page}--"
    for link in article.select("a[href]"):
        target = urlsplit(str(link["href"]))
        if target.scheme:
            continue
        if target.path.endswith(".html") or not target.path:
            link["href"] = f"#{Path(target.path).stem or page}--{target.fragment}"
        else:
            link.unwrap()  # a download, which paper cannot offer
    return BeautifulSoup(str(article), "html.parser")


def whole_book() -> str:
    articles = {page: _article(page) for page in book_pages()}
    entries = "".join(
        f'<p><a href="#{page}--">{article.select("h1")[0].decode_contents()}</a>'
        '<span class="folio" style="float: right"></span></p>'
        for page, article in list(articles.items())[1:]
    )
    front, *rest = map(str, articles.values())
    head = _read("markets").select("head")[0]  # a page that loads MathJax
    head.select("title")[0].string = articles["index"].select("h1")[0].get_text()
    contents = f'<article class="bd-article"><h1>Contents</h1>{entries}<p>{OMISSION}</p></article>'
    return (
        f'<!DOCTYPE html><html lang="en" data-content_root="../" data-theme="light">{head}'
        f'<body class="bd-content whole-book">{front}{contents}{"".join(rest)}</body></html>'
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
    links = [reader.named_destinations[f"/{page}--"] for page in book_pages()[1:]]
    return [(reader.get_destination_page_number(link) or 0) + 1 for link in links]


def main() -> None:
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
    print(f"Wrote {PDF.relative_to(ROOT)}")


if __name__ == "__main__":
    main()
