"""Results come out whole. Each file is read back by a program other than its writer."""

import re
from contextlib import nullcontext

import numpy as np
import pandas as pd
import polars
import pyreadstat
import pytest
from python_calamine import CalamineWorkbook

from matchid import InputError, match_effects, read_table, write_table
from tests.tables.examples import FILES, values

AWKWARD = pd.DataFrame(
    {
        "text": ["=1+1", "007", "50%", "Zoë <b>&_x0041_"],
        "worker": pd.array([10**17 + 1, None, 10**17 + 2, 5]),
        "count": [1, 2, -3, 2**40],
        "estimate": [0.125, np.nan, -1e-9, 1e20],
        "day": pd.Series(["2021-01-05", None, "1959-12-31", "9999-12-31"], dtype="datetime64[us]"),
        "seen": pd.Series(["2021-01-05 10:30", None, "2021-01-06", "2000"], dtype="datetime64[us]"),
        "sector": pd.Categorical(["b", "a", None, "b"]),
        "firm": pd.Categorical([30, 10, None, 30]),
    }
)


def pairs(name, **arguments):
    return match_effects(
        read_table(FILES / name, **arguments), "wage", "worker", "firm"
    ).inference()


@pytest.mark.parametrize("extension", ["dta", "xlsx", "parquet"])
def test_a_table_survives_the_round_trip(tmp_path, extension):
    write_table(AWKWARD, path := tmp_path / f"out.{extension}")
    back = read_table(path)
    expected = AWKWARD if extension == "parquet" else AWKWARD.astype({"worker": "string"})
    assert {name: values(back[name]) for name in back} == {
        n: values(c) for n, c in expected.items()
    }


@pytest.mark.parametrize("arguments", [{}, {"ids": "worker"}, {"value_labels": False}])
def test_stata_gets_its_own_codes_back(tmp_path, arguments):
    codes, _ = pyreadstat.read_dta(str(FILES / "21_labelled_ids.dta"))
    codes["worker"] = codes.worker.map({1: 205, 2: 7, 3: 101, 4: 40})
    labels = {7: "Birch", 40: "Damson", 101: "Cedar", 205: "Alder"}
    codes.to_stata(tmp_path / "in.dta", write_index=False, value_labels={"worker": labels})
    write_table(pairs(tmp_path / "in.dta", **arguments), tmp_path / "out.dta")
    out, meta = pyreadstat.read_dta(str(tmp_path / "out.dta"))
    right = match_effects(codes, "wage", "worker", "firm").inference()
    merged = out.merge(right, on=["worker", "firm"], validate="1:1")
    assert len(merged) == 12 and np.allclose(merged.estimate_x, merged.estimate_y)
    assert meta.variable_value_labels.get("worker") == (
        None if "value_labels" in arguments else labels
    )


@pytest.mark.parametrize(("code", "saved"), [(3, [1, 2, 3]), (2, ["Ash", "Elm", "Oak"])])
def test_appended_waves_keep_their_codes_unless_two_labels_share_one(tmp_path, code, saved):
    waves = []
    for labels in {1: "Ash", 2: "Elm"}, {1: "Ash", code: "Oak"}:
        wave = pd.DataFrame({"worker": [1, 1, 2, 2], "firm": [*labels] * 2, "wage": [1, 2, 4, 8]})
        wave.to_stata(tmp_path / "in.dta", write_index=False, value_labels={"firm": labels})
        waves.append(read_table(tmp_path / "in.dta"))
    fit = match_effects(pd.concat(waves, ignore_index=True), "wage", "worker", "firm")
    write_table(fit.right_effects, tmp_path / "out.dta")
    assert pd.read_stata(tmp_path / "out.dta", convert_categoricals=False).firm.tolist() == saved
    assert pd.read_stata(tmp_path / "out.dta").firm.tolist() == ["Ash", "Elm", "Oak"]


def test_stata_gets_long_ids_as_text(tmp_path):
    write_table(pairs("22_long_ids.csv"), tmp_path / "out.dta")
    out, _ = pyreadstat.read_dta(str(tmp_path / "out.dta"))
    assert set(out.worker) == {str(10**17 + k) for k in (1, 2, 3, 4)}


def test_what_stata_cannot_hold_is_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match="'upper' has infinite"):
        write_table(pd.DataFrame({"upper": [np.inf, 1.5]}), tmp_path / "out.dta")
    assert values(read_table(tmp_path / "out.dta").upper) == [None, 1.5]


def test_a_spreadsheet_evaluates_nothing(tmp_path):
    table = pairs("23_formula_ids.csv").assign(**{"=A1": "#N/A", "upper": np.inf})
    write_table(table, tmp_path / "out.xlsx")
    names, *rows = (
        CalamineWorkbook.from_path(tmp_path / "out.xlsx").get_sheet_by_index(0).to_python()
    )
    out = pd.DataFrame(rows, columns=names)
    assert set(out.worker) == {"=1+1", "50%", "<b>x</b>", "a_b$"}
    assert set(out["=A1"]) == {"#N/A"} and set(out.upper) == {"inf"}
    assert out.estimate.tolist() == table.estimate.tolist()


@pytest.mark.parametrize("cell", ["=1+1", "@x", "007", "50%", "1-2", "1E5", "TRUE", 10**17 + 1])
def test_a_csv_file_is_exact_and_warns_of_what_a_spreadsheet_would_change(tmp_path, cell):
    with pytest.warns(UserWarning, match=re.escape(repr(cell)) + r".*\.xlsx"):
        write_table(pd.DataFrame({"id": [cell], "y": 0.1}), tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv", dtype=str).values.tolist() == [[str(cell), "0.1"]]


@pytest.mark.parametrize(
    ("text", "tex"),
    [
        ("age[<25]", r"age[\textless{}25]"),
        (">=65|", r"\textgreater{}=65\textbar{}"),
        ("a_b$ 5% & #{x}", r"a\_b\$ 5\% \& \#\{x\}"),
        (r"\input~^", r"\textbackslash{}input\textasciitilde{}\textasciicircum{}"),
        ("[0, 5)", "{}[0, 5)"),
        ("a--b!`", r"a-{}-b!\textasciigrave{}"),
        ("λ ≥ σ", r"$\lambda$ $\geq$ $\sigma$"),
    ],
)
def test_latex_prints_text_as_typed(tmp_path, text, tex):
    write_table(pd.Series([-1.256], [text], name="std_error"), tmp_path / "out.tex", digits=2)
    lines = (tmp_path / "out.tex").read_text("utf-8").splitlines()
    assert (lines[2], lines[4]) == (r"term & std\_error \\", tex + r" & $-$1.26 \\")


@pytest.mark.parametrize(
    ("table", "first"),
    [
        (AWKWARD[["count"]], {"count": 1}),
        (AWKWARD[["count"]].iloc[1:], {"row": 1, "count": 2}),
        (AWKWARD.set_index(["count", "sector"])[["firm"]], {"count": 1, "sector": "b", "firm": 30}),
        (AWKWARD[["count"]].set_index("count", drop=False), {"count": 1}),
        (pd.DataFrame({"mixed": ["Ash", 1]}), {"mixed": "Ash"}),
        (polars.DataFrame({"id": ["Ash"]}), {"id": "Ash"}),
    ],
)
def test_an_index_that_says_something_is_saved(tmp_path, table, first):
    write_table(table, tmp_path / "out.parquet")
    assert pd.read_parquet(tmp_path / "out.parquet").iloc[0].to_dict() == first


@pytest.mark.parametrize(
    ("table", "name", "message"),
    [
        (AWKWARD, "out.doc", "Cannot tell the format"),
        (AWKWARD, "absent/out.xlsx", "Cannot write"),
        (AWKWARD[["text", "text"]], "out.dta", "several columns"),
        (pd.DataFrame({"a": [1j]}), "out.parquet", "cannot hold this table"),
        (pd.DataFrame({"a": [10**30]}), "out.parquet", "cannot hold this table"),
        (pd.DataFrame({"a": ["bell\a"]}), "out.xlsx", "cannot hold 'bell"),
        (pd.DataFrame({"a": range(2**20)}), "out.xlsx", "cannot hold a table"),
    ],
)
def test_a_refusal_names_its_cause_and_writes_nothing(tmp_path, table, name, message):
    with pytest.raises(InputError, match=message):
        write_table(table, tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_fits_are_pointed_to_maketables(tmp_path):
    fit = match_effects(read_table(FILES / "16_source_line.csv"), "wage", "worker", "firm")
    for given in (fit, [fit, fit]):
        with pytest.raises(InputError, match=r"fit\.tidy\(\).*maketables\.ETable"):
            write_table(given, tmp_path / "out.tex")
    write_table(pd.DataFrame({"summary": ["a"]}), tmp_path / "out.tex")


def test_latex_shows_a_small_number(tmp_path):
    numbers = [-0.00035, 0.0001, 0.00058, 0.0012, 0.0, -0.0, 2.5e-17, np.nan]
    write_table(pd.DataFrame({"x": numbers}), tmp_path / "out.tex")
    cells = [row.removesuffix(r" \\") for row in (tmp_path / "out.tex").read_text().split("\n")]
    assert cells[4:12] == [
        *("$-$0.00035", "0.00010", "0.00058", "0.001", "0.000", "0.000", "2.5e$-$17", "")
    ]


def test_a_missing_number_stays_one_in_a_csv_file(tmp_path):
    table = pd.DataFrame({"x": [0.1 + 0.2, None], "n": pd.array([None, 2]), "id": ["NA", None]})
    write_table(table, tmp_path / "out.csv")
    assert polars.read_csv(tmp_path / "out.csv").rows() == [
        (0.1 + 0.2, None, "NA"),
        (None, 2, None),
    ]
    write_table(table[["x"]], tmp_path / "out.csv")
    assert len(pd.read_csv(tmp_path / "out.csv")) == 2


@pytest.mark.parametrize("extension", ["dta", "xlsx", "parquet", "csv"])
def test_bands_and_every_digit_survive(tmp_path, extension):
    floats = np.random.default_rng(0).normal(size=50)
    table = pd.DataFrame({"x": floats, "band": pd.cut(floats, [-9, 0, 1])})
    write_table(table, path := tmp_path / f"out.{extension}")
    back = read_table(path)
    assert back.x.tolist() == floats.tolist()
    assert values(back.band) == [
        "(-9, 0]" if x <= 0 else "(0, 1]" if x <= 1 else None for x in floats
    ]


def test_thousands_of_labelled_ids_keep_their_codes(tmp_path):
    labels = {code: f"Firm number {code}" for code in range(5, 3005)}
    table = pd.DataFrame({"firm": np.int32(list(labels))})
    pyreadstat.write_dta(table, str(tmp_path / "in.dta"), variable_value_labels={"firm": labels})
    old = pd.__version__.startswith("2.")
    with pytest.warns(UserWarning, match="without its many labels") if old else nullcontext():
        write_table(read_table(tmp_path / "in.dta"), tmp_path / "out.dta")
    out, meta = pyreadstat.read_dta(str(tmp_path / "out.dta"))
    assert out.firm.tolist() == list(labels)
    assert meta.variable_value_labels == ({} if old else {"firm": labels})


def test_names_that_stata_forbids_are_changed_with_a_warning(tmp_path):
    names = {"€_wage": "__wage_", "__wage": "__wage", "m²": "m_", "str8": "_str8", "été": "été"}
    with pytest.warns(UserWarning, match="Stata does not allow") as told:
        write_table(pd.DataFrame([range(5)], columns=list(names)), tmp_path / "out.dta")
    out, _ = pyreadstat.read_dta(str(tmp_path / "out.dta"))
    assert list(out) == list(names.values()) and len(told) == 3


@pytest.mark.parametrize("extension", ["dta", "xlsx", "parquet"])
def test_arrows_dates_come_back_as_dates(tmp_path, extension):
    days = pd.Series(["2021-01-05", None, "1959-12-31"], dtype="datetime64[us]")
    table = pd.DataFrame({"n": [1, 2, 3], "day": days.astype("date32[pyarrow]")})
    write_table(table, tmp_path / f"out.{extension}")
    assert read_table(tmp_path / f"out.{extension}").day.equals(days)


def test_stata_takes_a_column_with_no_categories(tmp_path):
    write_table(pd.DataFrame({"n": [1], "kind": pd.Categorical([None])}), tmp_path / "out.dta")
    out, _ = pyreadstat.read_dta(str(tmp_path / "out.dta"))
    assert out.n.tolist() == [1] and out.kind.isna().all()
