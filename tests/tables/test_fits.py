"""Files that economists have, through to the fit. The right figures are those of the table that
each file was written from."""

from contextlib import nullcontext

import pytest

from matchid import InputError, match_effects, read_table
from tests.tables.examples import FILES

HOURS = {"hours": 10.4193}
DATED = {"hours": 11.5707, "date[2021-02-03]": 39.7731, "date[2021-11-20]": 86.9502}
# The file, its arguments, the warning, the rows dropped and the coefficients.
CASES = [
    ("01_missing_code.csv", {"missing": "-99"}, None, 2, {"hours": 10.6559}),
    (
        "02_labelled_missing.dta",
        {"missing": "-9"},
        None,
        4,
        {"shift[evening]": 24.9518, "shift[night]": 40.5028},
    ),
    ("03_unused_column_times_1000.csv", {}, "taken to be '.'", 0, {"hours": 0.0104}),
    ("04_semicolon_over_1000.csv", {"decimal": ","}, None, 0, HOURS),
    ("05_tab_over_1000.txt", {}, "decimal=','", 0, {"hours": 0.0104}),
    ("05_tab_over_1000.txt", {"decimal": ","}, None, 0, HOURS),
    ("06_r_missing_firm.csv", {}, None, 3, {"hours": 10.7272}),
    ("06b_failed_lookup.csv", {}, None, 3, {"hours": 10.7272}),
    ("07_one_unlabelled_code.dta", {}, "has no label for 9", 0, {"shift": 2.3734}),
    ("09a_date_day_first.csv", {}, None, 0, DATED),
    ("09b_date_dots.csv", {}, None, 0, DATED),
    ("09c_date_yyyymmdd.csv", {}, "read as dates", 0, DATED),
    (
        "09d_date_tm.dta",
        {},
        None,
        0,
        {name.replace("03]", "01]").replace("20]", "01]"): b for name, b in DATED.items()},
    ),
    ("09e_date.parquet", {}, None, 0, DATED),
    ("09f_date.xlsx", {}, None, 0, DATED),
    ("11_merged_cells.xlsx", {}, None, 0, HOURS),
    ("12_one_far_date.dta", {}, None, 0, HOURS),
    ("13_labelled_outcome.dta", {"value_labels": False}, None, 0, {"hours": -0.0054}),
    ("14_sas.xpt", {}, None, 0, HOURS),
    ("15_r_write_table.txt", {}, None, 0, HOURS),
    ("16_source_line.csv", {}, None, 0, HOURS),
    ("17_quote.tsv", {}, None, 0, HOURS),
    ("18_text_cells.xlsx", {}, None, 0, HOURS),
]


@pytest.mark.parametrize(("name", "arguments", "warning", "dropped", "coef"), CASES)
def test_the_fit_is_that_of_the_true_table(name, arguments, warning, dropped, coef):
    with pytest.warns(UserWarning, match=warning) if warning else nullcontext():
        table = read_table(FILES / name, **arguments)
    x = list(dict.fromkeys(term.partition("[")[0] for term in coef))
    fit = match_effects(table, "wage", "worker", "firm", x=x)
    assert (len(fit.inference()), fit.n_dropped) == (12, dropped)
    assert fit.coef.estimate.to_dict() == pytest.approx(coef, abs=5e-5)


def test_thousands_between_semicolons_need_the_decimal_mark():
    with pytest.raises(InputError, match=r"'wage'.*decimal="):
        read_table(FILES / "04_semicolon_over_1000.csv")


def test_a_padded_quantity_is_not_made_categories_in_silence():
    with pytest.warns(UserWarning, match=r"'hours' holds digits as text.*to_numeric"):
        match_effects(read_table(FILES / "08_zero_padded.csv"), "wage", "worker", "firm", x="hours")


def test_a_labelled_outcome_names_the_way_to_its_codes():
    with pytest.raises(InputError, match="value_labels=False"):
        match_effects(read_table(FILES / "13_labelled_outcome.dta"), "wage", "worker", "firm")


@pytest.mark.parametrize(
    ("name", "warning"),
    [("10_id_case.csv", "'NORTH' and 'North'"), ("20_average_row.csv", "'Average' on line 14")],
)
def test_a_doubtful_label_is_named(name, warning):
    with pytest.warns(UserWarning, match=warning):
        read_table(FILES / name)


def test_columns_without_names_lose_no_row():
    table = read_table(FILES / "19_header_lost.csv")
    assert len(table) == 36 and list(table) == ["column 1", "column 2", "hours", "wage"]
