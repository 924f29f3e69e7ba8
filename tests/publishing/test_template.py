"""A reader changes only the shown cells of "Use it on your data", and gets their own tables."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linear_sum_assignment

from tools.pages import read_page, steps

pytestmark = pytest.mark.site

PAGE = "your_data"


def wages(folder, rng):
    """A balanced panel, whose match effects are the pairs' means less the row and column means."""
    levels = [list("abcde"), ["north", "south", "east", "west"], range(3)]
    data = pd.MultiIndex.from_product(levels, names=["person", "plant", "wave"]).to_frame(False)
    data["wage"] = rng.normal(size=len(data))
    data.to_csv(folder / "wages.csv", index=False)

    means = data.pivot_table("wage", "person", "plant")
    within_person = means.sub(means.mean(axis=1), axis=0)
    expected = (within_person - within_person.mean()).stack()

    def check(results):
        saved = pd.read_excel(results / "pairs.xlsx", engine="calamine")
        found = saved.set_index(["person", "plant"])["estimate"]
        np.testing.assert_allclose(found.sort_index(), expected.sort_index(), atol=1e-9)
        assert len(pd.read_stata(results / "rows.dta")) == len(data)

    edits = {
        'examples / "scores.csv"': '"wages.csv"',
        'y="score", left="worker", right="machine"': 'y="wage", left="person", right="plant"',
    }
    return edits, check


def deals(folder, rng):
    """A whole market with the surplus cash × patents + 2 staff × labs − 25 + a shock."""
    n = 70
    buyers = pd.DataFrame(rng.normal(3, 1, (n, 2)), columns=["cash", "staff"])
    sellers = pd.DataFrame(rng.normal(3, 1, (n, 2)), columns=["patents", "labs"])
    surplus = buyers.to_numpy() * [1, 2] @ sellers.to_numpy().T - 25 + rng.normal(size=(n, n))
    b, s = linear_sum_assignment(surplus.clip(0), maximize=True)
    is_match = surplus[b, s] > 0
    b, s = b[is_match], s[is_match]
    matches = buyers.loc[b].join(sellers.loc[s].set_axis(b))
    pd.concat([matches, buyers.drop(b), sellers.drop(s)]).to_csv(folder / "deals.csv", index=False)

    def check(results):
        slope = read_coefficients(results / "moments.csv").loc["staff*labs"]
        assert abs(slope["estimate"] - 2) < 4 * slope["std_error"]
        assert "staff*labs" in read_coefficients(results / "score.csv").index

    edits = {
        'examples / "mergers.xlsx"': '"deals.csv"',
        '[("size_b", "size_s"), ("age_b", "age_s")]': '[("cash", "patents"), ("staff", "labs")]',
    }
    return edits, check


def census(folder, rng):
    """Households in the numbers that Choo and Siow's model implies, with 400 singles of a type."""
    slope = rng.uniform(-1.5, -0.5)
    rows = []
    for own in range(4):
        rows += [(own, None)] * 400 + [(None, own)] * 400
        for partner in range(4):
            rows += [(own, partner)] * round(400 * np.exp(slope * abs(own - partner) / 2))
    data = pd.DataFrame(rows, columns=["husband", "wife"])
    data["county"] = rng.integers(60, size=len(data))
    data.to_csv(folder / "census.csv", index=False)

    def check(results):
        estimates = read_coefficients(results / "marriages.csv")["estimate"]
        assert estimates.min() == pytest.approx(slope, abs=0.02)

    edits = {
        'examples / "households.parquet"': '"census.csv"',
        '["man_age"] - 27': '["husband"]',
        '["woman_age"] - 25': '["wife"]',
        '"commune"': '"county"',
    }
    return edits, check


def contracts(folder, rng):
    """The equilibrium at (a, b, c) = (2, 3, 2), which the book derives by hand."""
    x, eps = rng.normal(size=(2, 3000))
    columns = {"quality": x, "reach": 0.8 * x - 0.6 * eps, "fee": -1.7 * x**2 + 0.8 * eps**2}
    pd.DataFrame(columns).to_csv(folder / "contracts.csv", index=False)

    def check(results):
        table = read_coefficients(results / "valuations.csv").loc[["a", "b", "c"]]
        assert (abs(table["estimate"] - [2, 3, 2]) < 4 * table["std_error"]).all()

    edits = {
        'examples / "managers.dta"': '"contracts.csv"',
        '"-0.5*x1*y1 + fit*x1*eta"': '"a*x1*y1 + b*x1*eta"',
        '"output*x1*y1 + synergy*eps*eta"': '"c*eps*eta"',
        'x=["experience"], y=["assets"], p="pay"': 'x=["quality"], y=["reach"], p="fee"',
    }
    return edits, check


SECTIONS = {
    "Match effects": wages,
    "The surplus, from whole markets": deals,
    "The surplus, from a sample": census,
    "The linear-Gaussian model": contracts,
}
MODELS = "A table of several models"


def read_coefficients(path):
    return pd.read_csv(path, index_col=0)


def section_of(step):
    lines_above = read_page(PAGE).split("\n")[: step.line]
    return [line.removeprefix("## ") for line in lines_above if line.startswith("## ")][-1]


def run_edited(folder, edits, sections):
    """Run the page with the shown cells of these sections edited, and the other shown ones deleted.

    Every folded cell runs as it stands.
    """
    cells = []
    unused = set(edits)
    for step in steps(PAGE):
        code = step.code
        if step.is_shown:
            if section_of(step) not in ["Setting up", *sections]:
                continue
            unused -= {old for old in edits if old in code}
            for old, new in edits.items():
                code = code.replace(old, new)
        cells.append(code)
    assert not unused, "The page has no such text to edit"

    settings = os.environ | {"MPLBACKEND": "agg", "MATCHID_PROGRESS": "0", "PYTHONUTF8": "1"}
    run = subprocess.run(
        [sys.executable, "-"],
        input="\n".join(cells),
        cwd=folder,
        env=settings,
        capture_output=True,
        encoding="utf-8",
    )
    assert run.returncode == 0, run.stderr
    return run.stdout


def test_the_whole_page_runs_on_a_readers_files_and_again_on_new_ones(tmp_path):
    results = tmp_path / "results"
    for seed in (0, 1):
        rng = np.random.default_rng(seed)
        edits = {'{"age_b*age_s": "Ages"}': '{"staff*labs": "Research"}'}
        checks = []
        for write_file in SECTIONS.values():
            own_edits, check = write_file(tmp_path, rng)
            edits |= own_edits
            checks.append(check)

        captions = run_edited(tmp_path, edits, [*SECTIONS, MODELS])

        for check in checks:
            check(results)
        slope = read_coefficients(results / "moments.csv").at["staff*labs", "estimate"]
        for kind in ("tex", "html"):
            table = (results / f"models.{kind}").read_text("utf-8")
            assert "Research" in table
            assert f"{slope:.3f}" in table
        assert (results / "models.docx").exists()
        assert "tbl-data-examples" in captions
        assert "simulated" not in captions.lower()


@pytest.mark.parametrize("section", SECTIONS)
def test_a_reader_with_data_for_one_method_can_delete_the_other_sections(section, tmp_path):
    edits, check = SECTIONS[section](tmp_path, np.random.default_rng(2))
    run_edited(tmp_path, edits, [section])
    check(tmp_path / "results")
