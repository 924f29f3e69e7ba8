"""Every kind of fit in the real maketables, beside a fit from pyfixest."""

import html
import re
import shutil
import subprocess
import warnings

import numpy as np
import pandas as pd
import pyfixest
import pytest
from maketables import ETable
from numpy.testing import assert_allclose
from scipy.stats import norm

import matchid
from matchid import InferenceWarning
from matchid.replication.costs import simulate_market
from matchid.replication.timss import PLAUSIBLE_VALUES, pool_plausible_values
from tools import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::matchid.InferenceWarning")

TERMS = [("x0_b", "x0_s"), ("x1_b", "x1_s")]
AGES = [matchid.distance("man_age", "woman_age")]
WITH_ERRORS = ["effects", "clustered", "pooled", "gaussian", "finite", "moments", "choo_siow"]


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    cells = pd.MultiIndex.from_product([range(40), range(6), range(5)])
    data = cells.to_frame(index=False, name=["worker_id", "firm_id", "year"])
    data[["job_years", "noise", "error"]] = rng.normal(size=(len(data), 3))
    return data.assign(log_pay=0.5 * data["job_years"] + data["error"])


@pytest.fixture(scope="module")
def firms():
    return simulate_market(40, case=2, beta2=-2).table("U")


def effects(data, x=("job_years", "noise"), **options):
    return matchid.match_effects(data, "log_pay", "worker_id", "firm_id", x=list(x), **options)


@pytest.fixture(scope="module")
def fits(panel, firms):
    spec = matchid.gaussian.Specification("-0.5*x1*y1 + a_1*x1*eta", "b_1*x1*y1 + c_1*eps*eta")
    market = spec.simulate({"a_1": 1, "b_1": 2, "c_1": 1.5}, n=100, market="finite")
    draws = np.random.default_rng(1).normal(panel[["log_pay"]], 0.3, (len(panel), 5))
    school = panel.rename(columns={"worker_id": "student", "firm_id": "teacher"}).assign(country=1)
    school[PLAUSIBLE_VALUES] = draws
    return {
        "effects": effects(panel),
        "clustered": effects(panel, cluster="worker_id"),
        "no covariates": effects(panel, x=[]),
        "pooled": pool_plausible_values(school, ["job_years", "noise"]),
        "gaussian": spec.estimate(market),
        "finite": spec.estimate(market, market="finite"),
        "max_score": matchid.max_score(firms, TERMS),
        "moments": matchid.simulated_moments(firms, TERMS, draws=20),
        "choo_siow": matchid.choo_siow(matchid.load_dataset("vietnam"), AGES),
    }


@pytest.fixture(scope="module")
def peer(panel):
    with warnings.catch_warnings(action="ignore"):  # its own imports may warn
        return pyfixest.feols("log_pay ~ job_years", panel)


def rendered(table, kind):
    """The table's rows as lists of plain cells, read back from what maketables makes."""
    made = table.make(kind)
    if kind == "docx":
        rows = [[cell.text for cell in row.cells] for row in made.tables[0].rows]
    elif kind == "html":
        cells = (re.findall(r"<t[dh].*?>(.*?)</t[dh]>", r, re.S) for r in made.split("<tr")[1:])
        rows = [[html.unescape(re.sub(r"<.*?>", " ", cell)) for cell in row] for row in cells]
    else:
        lines = re.sub(r"\\makecell|[{}]|\\\\", "", made).splitlines()
        rows = [line.split("&") for line in lines if "&" in line]
    tidied = ([" ".join(cell.split()) for cell in row] for row in rows)
    return {row[0]: row[1:] for row in tidied if row}


@pytest.mark.parametrize("kind", ["tex", "docx", "html"])
def test_every_fit_stands_beside_pyfixests_with_errors_stars_and_n(fits, peer, kind):
    rows = rendered(ETable([*fits.values(), peer]), kind)
    assert rows["Observations"] == [*(f"{fit.nobs:,}" for fit in fits.values()), "1,200"]
    assert rows["job_years"][-1] == f"{peer.coef().iloc[1]:.3f}*** ({peer.se().iloc[1]:.3f})"
    for name in WITH_ERRORS:
        for term, row in fits[name].tidy().iterrows():
            estimate, stars, error = re.fullmatch(
                r"([-\d.]+)(\**) \(([\d.]+)\)", rows[term][list(fits).index(name)]
            ).groups()
            assert_allclose([float(estimate), float(error)], row.iloc[:2], atol=5.1e-4)
            p_value = 2 * norm.sf(abs(row["estimate"] / row["std_error"]))
            if term == "sigma":  # zero is outside the model
                assert not stars
            elif not 0.001 < p_value < 0.2:  # nearer the cut-offs, the kind of test matters
                assert stars == ("***" if p_value < 0.001 else "")
    assert rows["noise"][0].count("*") == 0 < rows["job_years"][0].count("*")


@pytest.mark.parametrize("kind", ["tex", "docx", "html"])
def test_maximum_score_gets_its_interval_and_no_error_or_stars(fits, kind):
    rows = rendered(ETable([fits["max_score"], fits["moments"]]), kind)
    row = fits["max_score"].tidy().loc["x1_b*x1_s"]
    assert rows["x1_b*x1_s"][0] == f"{row['estimate']:.3f} (-)"
    interval = f"[{row['lower']:.4g}, {row['upper']:.4g}]"
    assert rows["Interval (0.95) for x1 b*x1 s"] == [interval, "-"]


@pytest.fixture(scope="module")
def with_levels(panel):
    """Models with and without a category, whose coefficients are not in alphabetical order."""
    data = panel.assign(g=np.random.default_rng(2).choice(list("abc"), len(panel)))
    with warnings.catch_warnings(action="ignore"):
        return {
            "levels": effects(data, x=["job_years", "g"]),
            "more": effects(data, x=["noise", "g", "job_years"]),
            "plain": effects(data, x=["job_years"]),
            "empty": effects(data, x=[]),
            "peer": pyfixest.feols("log_pay ~ job_years + g | worker_id", data),
            "plain peer": pyfixest.feols("log_pay ~ job_years | worker_id", data),
            "means": pyfixest.feols("log_pay ~ 0 + g", data),
        }


def coefficient_rows(models, **options):
    return ETable(models, **options).df.loc["coef"]


@pytest.mark.parametrize("spelling", ["g[{}]", "g[T.{}]"])
@pytest.mark.parametrize(
    "names",
    [
        ["levels"],
        ["plain", "levels"],
        ["empty", "levels", "more"],
        ["levels", "peer"],
        ["plain peer", "levels"],
    ],
)
def test_keep_and_drop_take_either_name_of_a_level(with_levels, names, spelling):
    models = [with_levels[name] for name in names]
    level = spelling.format("b")
    whole = coefficient_rows(models)
    assert list(whole.index[:3]) == ["job_years", "g=b", "g=c"]
    kept = coefficient_rows(models, keep=[level, "job_years"], exact_match=True)
    assert kept.to_numpy().tolist() == whole.loc[["g=b", "job_years"]].to_numpy().tolist()
    left = coefficient_rows(models, drop=[level], exact_match=True)
    assert list(left.index) == [name for name in whole.index if name != "g=b"]


def test_the_formulas_name_of_a_level_works_in_patterns_in_order_and_after_pyfixest(with_levels):
    models = [with_levels["peer"], with_levels["levels"]]
    for options in {"keep": r"g\[T\.c\]"}, {"keep": "g[T.c]", "exact_match": True}:
        kept = coefficient_rows(models, **options)
        assert list(kept.index) == ["g=c"] and (kept != "").all(axis=None)
    assert coefficient_rows(models[::-1], order=["g[T.c]"]).index[0] == "g=c"


def test_a_levels_contrast_does_not_share_a_row_with_another_models_mean(with_levels):
    rows = coefficient_rows([with_levels["levels"], with_levels["means"]], cat_template="")
    assert list(rows.index) == ["job_years", "g[T.b]", "g[T.c]", "g[a]", "g[b]", "g[c]"]


def test_what_tidy_withholds_is_not_in_the_table(firms):
    matches = firms.dropna(subset=["x0_b", "x0_s"])
    fits = [
        matchid.max_score(matches, TERMS, constant=True),
        matchid.choo_siow(matchid.load_dataset("vietnam").dropna(), AGES),
    ]
    assert rendered(ETable(fits), "html")["constant"] == ["- (-)", "- (-)"]


@pytest.mark.parametrize("name", ["no covariates", "max_score", *WITH_ERRORS])
def test_each_fit_makes_a_table_alone(fits, name):
    assert rendered(ETable([fits[name]]), "tex")["Observations"] == [f"{fits[name].nobs:,}"]


@pytest.mark.parametrize("name", WITH_ERRORS)
def test_cov_has_the_rows_and_errors_of_tidy(fits, name):
    cov, table = fits[name].cov, fits[name].tidy()
    assert list(cov.index) == list(cov.columns) == list(table.index)
    assert_allclose(np.sqrt(np.diag(cov)), table["std_error"], rtol=1e-8)
    assert_allclose(cov, cov.T, atol=1e-12)
    assert np.linalg.eigvalsh(cov).min() > -1e-12


def test_a_table_raises_each_caution_once_at_the_users_line(panel, firms):
    unsound = {
        "two-way": effects(panel, cluster=["worker_id", "firm_id"]),
        "bias": matchid.max_score(firms, TERMS, constant=True, bounds={"constant": (-40, 0)}),
        "types": matchid.choo_siow(firms, TERMS),
    }
    for word, fit in unsound.items():
        with pytest.warns(InferenceWarning) as raised:
            ETable([fit, fit]).make("tex")
            fit.tidy()
        messages = [str(warning.message) for warning in raised]
        assert any(word in message for message in messages)
        assert len(set(messages)) == len(messages)
        assert {warning.filename for warning in raised} == {__file__}


@pytest.mark.parametrize("options", [{}, {"model_stats": []}])
def test_a_warning_that_is_an_error_stops_the_table(panel, firms, options):
    unsound = {
        "two-way": effects(panel, cluster=["worker_id", "firm_id"]),
        "not identified": matchid.max_score(firms.dropna(), TERMS, constant=True),
        "types": matchid.choo_siow(firms, TERMS),
    }
    for word, fit in unsound.items():
        strict = warnings.catch_warnings(action="error", category=InferenceWarning)
        with strict, pytest.raises(InferenceWarning, match=word):
            ETable([fit], **options)


def test_correctly_specified_fits_make_a_table_without_warnings(panel):
    with warnings.catch_warnings(action="error"):
        table = ETable([effects(panel), matchid.choo_siow(matchid.load_dataset("vietnam"), AGES)])
    assert rendered(table, "tex")["Observations"] == ["1,200", "5,316"]


@pytest.mark.parametrize("kind", ["docx", "html"])
def test_users_text_stays_text(panel, firms, kind):
    name, outcome, side = "<script>R&D</script> $1", "<i>pay</i>", "<b>firm</b>"
    data = panel.rename(columns={"noise": name, "log_pay": outcome, "firm_id": side})
    gap = matchid.distance("x0_b", "x0_s", name="<img src=x>")
    table = ETable(
        [
            matchid.match_effects(data, outcome, "worker_id", side, x=[name]),
            matchid.max_score(firms, [gap, TERMS[1]], scale=-1),
        ]
    )
    rows = rendered(table, kind)
    assert {name, side} <= set(rows) and rows["Scale"][1].startswith("<img src=x>")
    assert not re.search("<script|<img|<i>pay|<b>firm", table.make("html"))


@pytest.fixture(scope="module")
def labelled(fits, panel, peer):
    """LaTeX for each kind of fit, alone and together, with a label for each column and term."""
    panel = panel.assign(state_id=panel["worker_id"] % 2)
    households = matchid.load_dataset("vietnam").rename(columns={"commune": "R&D_zone #1 (5%)"})
    models = [
        *fits.values(),
        matchid.match_effects(panel, "log_pay", "worker_id", ["state_id", "firm_id"], "job_years"),
        matchid.choo_siow(households, AGES, cluster="R&D_zone #1 (5%)"),
    ]
    terms = [term for fit in models for term in fit.tidy().index]
    labels = {name: name.replace("_", " ") for name in [*panel.columns, *terms]}
    tables = [[fit] for fit in models] + [[*models[:2], peer]]
    return [ETable(table, labels=labels).make("tex") for table in tables]


def test_labels_leave_nothing_that_latex_cannot_set(labelled):
    for tex in labelled:
        assert re.findall(r".*[_%#|].*", tex) == []
    assert "R and D zone no. 1 (5 percent)" in labelled[-2]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="It needs pdflatex")
def test_the_latex_of_every_fit_compiles(labelled, tmp_path):
    preamble = r"\documentclass{article}\usepackage{booktabs,makecell,tabularx,threeparttable}"
    encoding = r"\usepackage[T1]{fontenc}"  # without which maketables' "p < 0.05" is misprinted
    parts = [preamble, encoding, r"\begin{document}", *labelled, r"\end{document}"]
    (tmp_path / "models.tex").write_text("\n\n".join(parts), "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "models.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1000:]


def test_the_library_does_not_import_maketables():
    source = "".join(file.read_text("utf-8") for file in (ROOT / "lib").rglob("*.py"))
    assert not re.search(r"^\s*(import|from) maketables|import_module\(.maketables", source, re.M)
