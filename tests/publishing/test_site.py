"""The built site, in a real browser."""

import doctest
import json
import os
import re
import warnings
from collections import defaultdict
from contextlib import contextmanager
from functools import cache
from urllib.parse import unquote, urlsplit

import jupytext
import nbclient
import nbformat
import pandas as pd
import pypdf
import pytest
from bs4 import BeautifulSoup

import matchid
from matchid.replication.stored import study_names
from tests.publishing.reruns import NO_BARS, changed_on_second_run, repeat_shown_cells
from tools import EXHIBITS, PDF, ROOT, SITE
from tools.address import SITE_URL
from tools.archive import read_exhibits
from tools.browser import load, open_site
from tools.pages import Step, book_pages, has_cells, runs_alone
from tools.pdf import printed_pages
from tools.verify import differences

pytestmark = pytest.mark.site

NOTEBOOKS = [page for page in book_pages() if runs_alone(page)]
LIGHT_NOTEBOOKS = ["your_data", "match_effects_studies"]
CHAPTERS = ["match_effects", "gaussian", "matching_costs"]  # one for each note
LATER_CHAPTERS = ["match_or_noise", "sorting", "gaussian_estimation", "cost_estimation"]
API_PAGES = [page for page in book_pages() if page.startswith("api_")]
PHONE = {"viewport": {"width": 390, "height": 844}, "has_touch": True}

FAULTS = r"""() => {
    const all = selector => [...document.querySelectorAll(selector)];
    const html = boxes => boxes.map(box => box.outerHTML.slice(0, 200));
    const prose = document.querySelector("article").cloneNode(true);
    prose.querySelectorAll("pre, code, mjx-container").forEach(box => box.remove());
    const page = document.documentElement;
    const overflows = box => box.scrollWidth > box.clientWidth + 1;
    const isCut = caption => {
        const view = caption.closest(".pst-scrollable-table-container, article");
        view.scrollLeft = view.scrollWidth;
        const [inner, outer] = [caption, view].map(box => box.getBoundingClientRect());
        return overflows(caption) || inner.left < outer.left - 1 || inner.right > outer.right + 1;
    };
    return {
        equations: all("article div.math mjx-container, article span.math").filter(overflows)
            .map(box => box.closest(".math").id || box.textContent),
        captions: html(all("article :is(caption, figcaption)").filter(isCut)),
        tab_stops: html(all("span.math mjx-container[tabindex='0']")),
        // MathJax sets an undefined macro in red and raises no error.
        tex: html(all("mjx-merror, mjx-container [mathcolor=red]")),
        untypeset: html(all("article .math").filter(box => !box.querySelector("mjx-container"))),
        markup: prose.textContent
            .match(/\{(eval|numref|eq|doc|ref|cite.*?)\}|\$\$|np\.\w+64/g) ?? [],
        images: html(all("img").filter(image => !image.naturalWidth)),
        alt: html(all("article img").filter(image => image.alt.trim().split(" ").length < 4)),
        sideways: page.scrollWidth > page.clientWidth ? [page.scrollWidth] : [],
    };
}"""


@pytest.fixture(scope="module")
def site():
    with open_site() as opened:
        yield opened


def faults(site, path, width, damage=None):
    browser, address = site
    with browser.new_context(viewport={"width": width, "height": 900}) as context:
        page, requests = context.new_page(), []

        def keep_inside(route):
            if route.request.url.startswith(address):
                route.continue_()
            else:
                requests.append(route.request.url)
                route.abort()

        page.route("**/*", keep_inside)
        if damage:
            body = (SITE / path).read_text("utf-8").replace("</article>", damage + "</article>")
            page.route(f"**/{path}", lambda r: r.fulfill(body=body, content_type="text/html"))
        page.on("response", lambda reply: reply.ok or requests.append(reply.url))
        page.on("pageerror", lambda error: requests.append(str(error)))
        load(page, f"{address}/{path}")
        found = page.evaluate(FAULTS) | {"requests": requests}
    return {kind: cases for kind, cases in found.items() if cases}


@pytest.mark.parametrize("width", [1400, 390], ids=["desktop", "phone"])
@pytest.mark.parametrize("page", book_pages())
def test_page_renders_without_fault(site, page, width):
    assert faults(site, f"book/{page}.html", width) == {}


def test_the_checks_see_a_damaged_page(site):
    damage = (
        r'<span class="math">\(\nosuchmacro\)</span> <span class="math">x</span> {eval}'
        '<img src="absent.png"><div style="position: absolute; width: 3000px">wide</div>'
        rf'<div class="math">\[{"x + " * 40} x\]</div>'
        '<figcaption style="width: 900px">A caption</figcaption>'
    )
    found = faults(site, "book/markets.html", 390, damage)
    kinds = {"tex", "untypeset", "markup", "images", "alt", "sideways", "requests"}
    assert set(found) == kinds | {"equations", "captions"}


def test_an_equation_a_little_too_wide_for_a_phone_is_shrunk_to_fit(site):
    equation = rf'<div class="math"><span class="eqno">(1.9)</span>\[{"x + " * 13} x\]</div>'
    assert faults(site, "book/markets.html", 390, equation) == {}


@contextmanager
def tab(site, page, **settings):
    browser, address = site
    with browser.new_context(**settings) as context:
        opened = context.new_page()
        load(opened, f"{address}/book/{page}.html")
        yield opened


def test_on_a_phone_a_tap_enlarges_a_figure_and_a_table_that_scrolls_says_so(site):
    with tab(site, "matching_costs_tables", **PHONE) as page:
        image = page.locator("article figure img").first
        widths = []
        for _ in range(3):
            widths.append(image.bounding_box()["width"])
            image.tap(position={"x": widths[-1] / 2, "y": 20})
        assert widths[0] == widths[2] < 390 < widths[1]

    with tab(site, "replication", **PHONE) as page:
        page.wait_for_selector(".pst-scrollable-table-container[tabindex='0']")
        cues = page.locator(".pst-scrollable-table-container").evaluate_all(
            """boxes => boxes.filter(box => box.scrollWidth > box.clientWidth)
                .map(box => getComputedStyle(box, "::after").content)"""
        )
        assert cues and all("Scroll sideways" in cue for cue in cues)


@pytest.mark.parametrize(
    ("name", "table"), [("report", "claims"), ("limits", "limits"), ("your_data", "stacked")]
)
def test_on_a_phone_every_cell_of_a_table_of_sentences_is_in_view(site, name, table):
    with tab(site, name, **PHONE) as page:
        edges = page.locator(f"table.{table} td").evaluate_all(
            "cells => cells.map(cell => cell.getBoundingClientRect().right)"
        )
        assert edges and max(edges) <= 390


@pytest.mark.parametrize("size", [(1400, 800), (390, 844)], ids=["desktop", "phone"])
def test_the_first_screen_has_the_three_questions_and_a_picture(site, size):
    width, height = size
    with tab(site, "index", viewport={"width": width, "height": height}) as page:
        boxes = [*page.locator(".sd-card-title").all(), page.locator("article img").first]
        bottoms = [box.evaluate("box => box.getBoundingClientRect().bottom") for box in boxes]
        assert len(bottoms) == 4 and max(bottoms) < height
        assert page.title().count("Identification") == 1


@cache
def parse(path):
    return BeautifulSoup(path.read_text("utf-8"), "html.parser")


@cache
def anchors(path):
    return {tag["id"] for tag in parse(path).select("[id]")}


@pytest.mark.parametrize("page", book_pages())
def test_every_link_and_reference_arrives(page):
    path = SITE / "book" / f"{page}.html"
    links = [urlsplit(link["href"]) for link in parse(path).select("a[href]")]
    assert len(links) > len(book_pages())
    for link in links:
        if not link.scheme:
            target = (path.parent / unquote(link.path)).resolve() if link.path else path
            assert target.exists(), link
            assert not link.fragment or unquote(link.fragment) in anchors(target), link


@pytest.mark.parametrize("page", book_pages())
def test_no_page_shows_the_builders_folders_or_a_progress_bar(page):
    text = parse(SITE / "book" / f"{page}.html").get_text()
    assert str(ROOT) not in text and not re.search(r"/tmp/|it/s\]", text)


@pytest.mark.parametrize("phone", [False, True], ids=["keyboard", "touch"])
@pytest.mark.parametrize("chapter", CHAPTERS)
def test_each_chapters_figure_moves_offline(site, chapter, phone):
    with site[0].new_context(offline=True, **(PHONE if phone else {})) as context:
        page = context.new_page()
        load(page, (SITE / "book" / f"{chapter}.html").as_uri())
        figure = page.locator("figure:has(.slider)").first
        control, image = figure.get_by_role("slider"), figure.locator("img")
        labels = [label for label, _ in json.loads(control.get_attribute("data-frames"))]
        box, seen, heights = control.bounding_box(), set(), {round(image.bounding_box()["height"])}
        for stop in (0, 1, -1):
            if phone:
                share = stop % len(labels) / (len(labels) - 1)
                control.tap(position={"x": 8 + share * (box["width"] - 16), "y": box["height"] / 2})
            else:
                control.press(["Home", "ArrowRight", "End"][stop])
            image.evaluate("image => image.decode()")
            assert figure.locator("output").inner_text() == labels[stop]
            assert control.get_attribute("aria-valuetext") == labels[stop]
            seen.add(image.screenshot())
            heights.add(round(image.bounding_box()["height"]))
        assert len(seen) == 3 and max(heights) - min(heights) <= 1


def test_no_claim_has_changed_its_status():
    """After a change that is meant, copy the three columns from report-all.csv."""
    pinned = pd.read_csv(ROOT / "tests/publishing/statuses.csv")
    built = pd.read_csv(EXHIBITS / "report/report-all.csv")[["Note", "Item", "Outcome"]]
    assert built.to_numpy().tolist() == pinned.to_numpy().tolist()


def test_the_report_has_every_recorded_claim_and_links_each_to_its_evidence():
    recorded = [pd.read_csv(path).Item for path in EXHIBITS.glob("*/checks.csv")]
    reported = pd.read_csv(EXHIBITS / "report/report-all.csv").Item
    assert sorted(reported) == sorted(pd.concat(recorded))
    rows = parse(SITE / "book/report.html").select("table.claims tbody tr")
    assert len(rows) == len(reported)
    assert [row.td.get_text() for row in rows if not row.select("a[href*='.html#']")] == []


def test_the_chapters_have_numbers_and_the_appendices_letters():
    def number(page):
        return parse(SITE / "book" / f"{page}.html").select_one("h1 .section-number").get_text()

    assert "".join(number(page).strip(". ") for page in book_pages()[1:13]) == "12345678ABCD"
    assert "Table A.1" in parse(SITE / "book/match_effects_studies.html").get_text()


def pages_linked_from(page):
    links = parse(SITE / "book" / f"{page}.html").select("article a.internal")
    return {urlsplit(link["href"]).path.removesuffix(".html") for link in links}


@pytest.mark.parametrize("chapter", ["markets", *CHAPTERS, *LATER_CHAPTERS, "your_data", "limits"])
def test_a_chapter_links_to_a_page_of_the_reference_that_links_back(chapter):
    references = pages_linked_from(chapter) & set(API_PAGES)
    assert any(chapter in pages_linked_from(page) for page in references)


@pytest.mark.parametrize("name", API_PAGES)
def test_a_colon_in_a_propertys_description_does_not_make_a_type(name):
    page = parse(SITE / "book" / f"{name}.html")
    assert [field for field in page.select("dl.property dt") if field.get_text() == "Type:"] == []
    assert [text for text in page.select("dl.property p") if text.get_text().startswith(":")] == []


@pytest.mark.parametrize("name", API_PAGES)
def test_a_copied_example_pastes_and_runs(site, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = defaultdict(list)  # by the function or class that they belong to
    with tab(site, name, permissions=["clipboard-read", "clipboard-write"]) as page:
        for block in page.locator("article .highlight:has(.gp)").all():
            block.locator(".copybtn").click(force=True)
            copied = page.evaluate("navigator.clipboard.readText()")
            typed = doctest.DocTestParser().get_examples(block.locator("pre").inner_text())
            assert copied.split() == "".join(example.source for example in typed).split()
            owner = block.evaluate("box => box.closest('dl.py').querySelector('dt').id")
            examples[owner].append(copied)
    examples.pop("matchid.replication.timss.load_timss", None)  # which needs the TIMSS files
    assert examples
    for owner, blocks in examples.items():
        with warnings.catch_warnings(action="ignore", category=matchid.InferenceWarning):
            exec(compile("\n".join(blocks), owner, "exec"), {"__name__": "__main__"})


def test_the_readmes_figure_is_the_books():
    """After a change that is meant, copy the exhibit to where the README has it."""
    path = ROOT / re.search(r"!\[.*?\]\((.*?)\)", (ROOT / "README.md").read_text("utf-8"), re.S)[1]
    (exhibit,) = EXHIBITS.glob(f"*/{path.name}")
    assert not list(differences({path.name: path.read_bytes()}, {path.name: exhibit.read_bytes()}))


def test_the_replication_page_gives_the_time_of_every_other_page_that_runs():
    table = parse(SITE / "book/replication.html").select_one("#tbl-replication-time")
    timed = [link["href"].removesuffix(".html") for link in table.select("tbody a")]
    assert timed == [page for page in book_pages() if has_cells(page) and page != "replication"]


def test_an_appendix_names_each_stored_study():
    text = " ".join(parse(path).get_text() for path in SITE.glob("book/*_studies.html"))
    assert [name for name in study_names() if name not in text] == []


@pytest.mark.parametrize(
    ("words", "chapter"),
    [
        ("shrinkage", "match_or_noise"),
        ("AKM", "sorting"),
        ("heteroskedasticity", "match_or_noise"),
        ("optimal transport", "markets"),
        ("Becker", "markets"),
    ],
)
def test_search_finds_a_chapter(site, words, chapter):
    browser, address = site
    with browser.new_context() as context:
        page = context.new_page()
        page.goto(f"{address}/search.html?q={words}")
        assert page.wait_for_selector(f"ul.search a[href*='{chapter}']").inner_text()


@pytest.mark.parametrize(
    ("words", "function"),
    [
        ("AKM", "matchid.MatchEffects.decomposition"),
        ("KSS", "matchid.MatchEffects.decomposition"),
        ("optimal transport", "matchid.solve_assignment"),
        ("clustered standard errors", "matchid.match_effects"),
    ],
)
def test_search_names_the_function_among_its_first_hits_and_quotes_prose(site, words, function):
    browser, address = site
    with browser.new_context() as context:
        page = context.new_page()
        page.goto(f"{address}/search.html?q={words}")
        page.get_by_text("Search finished").wait_for()
        page.wait_for_load_state("networkidle")
        hits = page.locator("ul.search li > a").all()[:3]
        assert function in [hit.inner_text() for hit in hits]
        assert any(hit.get_attribute("href").endswith(f"#{function}") for hit in hits)
        excerpts = " ".join(page.locator("ul.search .context").all_inner_texts())
        assert excerpts and not re.search(r"\\[a-z(\[]|\.ipynb|Show the code", excerpts)


def download(page):
    link = parse(SITE / "book" / f"{page}.html").select_one("a[href$='.ipynb']")
    return nbformat.read(SITE / "book" / link["href"], as_version=4)


@pytest.mark.parametrize("page", NOTEBOOKS)
def test_a_download_has_the_pages_code_and_its_prose_in_plain_markdown(page):
    def sources(notebook, kind):
        return [cell.source for cell in notebook.cells if cell.cell_type == kind]

    notebook = download(page)
    assert sources(notebook, "code") == sources(jupytext.read(ROOT / f"book/{page}.md"), "code")
    prose = "\n".join(sources(notebook, "markdown"))
    assert "%pip install" in notebook.cells[0].source
    plain = prose.replace(r"\usepackage[T1]{fontenc}", "")  # in code, its end looks like a role
    assert not re.search(r"\{[\w:]+\}`|```\{|\\\(|\]\((?!http|attachment:)", plain)
    built = parse(SITE / "book" / f"{page}.html")
    numbers = [number.get_text().strip("()#") for number in built.select(".eqno")]
    assert re.findall(r"\\tag\{(.*?)\}", prose) == numbers
    assert [x for x in built.select("p > span.output") if x.get_text() not in prose] == []
    if not SITE_URL:  # with no link to mark it, a title would run into its sentence
        titles = [title.get_text() for title in built.select("article a .std-ref")]
        assert [title for title in titles if f"“{title}”" not in prose] == []


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=() if page in LIGHT_NOTEBOOKS else pytest.mark.heavy)
        for page in NOTEBOOKS
        if page not in ["markets", *CHAPTERS]  # test_reader.py runs those, in Jupyter itself
    ],
)
def test_a_download_runs_alone_and_repeats_its_outputs_and_the_books_exhibits(page, tmp_path):
    notebook = repeat_shown_cells(download(page), page)
    client = nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}})
    assert changed_on_second_run(client.execute(env=os.environ | NO_BARS)) == []
    built = {
        name: file for name, file in read_exhibits(EXHIBITS).items() if name.startswith(f"{page}/")
    }
    assert built and list(differences(built, read_exhibits(tmp_path / "exhibits"))) == []


def test_the_second_run_sees_a_cell_that_draws_from_an_earlier_generator(monkeypatch):
    code = ["import random; rng = random.Random(0)", "rng.random()", "print(1)"]
    shown = [Step(source, [], line=0) for source in code[1:]]
    monkeypatch.setattr("tests.publishing.reruns.steps", lambda page: shown)
    notebook = nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, code)])
    changed = changed_on_second_run(nbclient.execute(repeat_shown_cells(notebook, "page")))
    assert [source for source, *_ in changed] == ["rng.random()"]


def test_the_pdf_holds_every_numbered_figure_and_table():
    printed = " ".join(" ".join(page.extract_text() for page in pypdf.PdfReader(PDF).pages).split())
    numbers = [
        caption.get_text().strip()
        for page in printed_pages()
        for caption in parse(SITE / "book" / f"{page}.html").select(".caption-number")
    ]
    assert numbers and [number for number in numbers if number not in printed] == []
    solutions = [parse(SITE / "book" / f"{page}.html").select(".solution") for page in NOTEBOOKS]
    assert printed.count("Solution") >= sum(map(len, solutions)) > 0


def test_the_pdf_has_a_title_page_and_no_api_reference_and_the_front_page_links_it():
    reader = pypdf.PdfReader(PDF)
    assert f"Version {matchid.__version__}" in reader.pages[0].extract_text()
    assert "/markets--" in reader.named_destinations
    assert [name for name in reader.named_destinations if name.startswith("/api")] == []
    link = parse(SITE / "book/index.html").select_one("article a[href$='.pdf']")
    assert (SITE / "book" / link["href"]).read_bytes() == PDF.read_bytes()
