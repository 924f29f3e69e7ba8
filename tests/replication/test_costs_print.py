"""The comparison with the printed tables of the note on matching costs."""

import numpy as np
import pandas as pd
import pytest

from matchid import InputError
from matchid.replication import costs


@pytest.fixture(scope="module")
def runs():
    cells = costs.note_cells().query("table == 5 and n == 30 and beta2 in [-2, -3]")
    return costs.run_cells(cells, workers=1)


@pytest.fixture(scope="module")
def compared(runs):
    return costs.compare_with_print(costs.cell_statistics(runs))


def compare_one(**changes):
    """By default Table 6's β₂ bias at β₂ = −1.6 and n = 100, printed as 0.19 (0.37)."""
    cell = {"table": 6, "beta2": -1.6, "n": 100, "model": "U", "search": "evolution"}
    cell |= {"quantity": "beta2", "statistic": "bias", "value": 0.2, "se": 0.04}
    return costs.compare_with_print(pd.DataFrame([cell | changes])).iloc[0]


def test_statistics_are_the_moments_of_the_errors(runs, compared):
    design = "beta2 == -3 and model == 'U' and search == 'exact'"
    errors, counts = runs.query(design)[["beta2_error", "unmatched"]].to_numpy().T
    found = compared.query(design + " and quantity == 'beta2'").set_index("statistic")
    assert found.value.tolist() == pytest.approx([errors.mean(), np.sqrt(np.mean(errors**2))])
    count = compared.query("beta2 == -3 and quantity == 'unmatched'").squeeze()
    assert [count.value, count.se] == pytest.approx([counts.mean(), counts.std(ddof=1) / 10])


def test_tolerance_combines_both_standard_errors():
    tolerance = 3 * np.sqrt(0.04**2 + (0.37**2 - 0.19**2) / 99) + 0.005
    assert compare_one().tolerance == pytest.approx(tolerance)
    assert compare_one(value=0.19 + 0.99 * tolerance).agrees
    assert not compare_one(value=0.19 - 1.01 * tolerance).agrees
    assert compare_one(statistic="rmse").tolerance == pytest.approx(3 * 0.04 * np.sqrt(2) + 0.005)


def test_a_rare_count_has_a_standard_error_even_if_ours_never_varied():
    count = {"table": 5, "beta2": 0.0, "model": "", "quantity": "unmatched", "statistic": "mean"}
    cell = compare_one(**count, value=0.0, se=0.0)
    assert cell.printed == 0.02
    assert cell.printed_se == pytest.approx(np.std([1, 1] + [0] * 98, ddof=1) / 10)


def test_a_cell_missing_from_print_neither_agrees_nor_differs():
    assert compare_one(n=7)[["printed", "tolerance", "agrees"]].isna().all()


def test_model_u_reproduces_print_and_a_wrong_result_does_not(compared):
    cells = compared.query("model == 'U' or quantity == 'unmatched'")
    assert costs.cells_claim("Table 5", cells, "").status == "reproduced"
    assert costs.cells_claim("Table 5", cells.assign(value=cells.value + 1), "").status == "differs"


def test_claims_leave_the_exact_search_out(compared):
    claim = costs.cells_claim("Table 5", compared, "")
    assert len(claim.printed) == compared.query("search != 'exact'").printed.count()


def test_side_by_side_puts_each_number_in_its_column(compared):
    design = "model == 'U' and beta2 == -2 and quantity == 'beta1'"
    changed = compared.copy()
    changed.loc[changed.eval(design + " and search == 'exact'"), "value"] = [-0.001, 1.234]
    changed.loc[changed.eval(design + " and search == 'evolution'"), "value"] = [-7.0, 8.0]
    table = costs.side_by_side(changed)
    assert table["Model"].unique().tolist() == list(costs.MODELS)
    row = table[(table["Model"] == "U") & (table["β₂"] == -2)].squeeze()
    shown = row[["β₁ print", "β₁ 400 steps", "β₁ exact"]].tolist()
    assert shown == ["0.21 (0.45)", "−7.00 (8.00)", "0.00 (1.23)"]


def test_agreement_table_counts_printed_cells(compared):
    table = costs.agreement_table(compared).set_index(["Statistic", "Model"])
    cells = compared.query("statistic == 'rmse' and model == 'T' and search == 'exact'").dropna()
    assert table.loc[("RMSE", "T"), "Cells"] == len(cells)
    assert table.loc[("RMSE", "T"), "Agree, exact (%)"] == pytest.approx(100 * cells.agrees.mean())


def test_figure_plots_the_note_across_and_ours_up(compared):
    (panel,) = (ax for ax in costs.plot_agreement(compared).axes if ax.get_title() == "U: exact")
    drawn = {line.get_label(): line.get_xydata() for line in panel.lines}
    biases = compared.query("model == 'U' and statistic == 'bias' and search == 'exact'")
    for label, rows in ("Agrees", biases[biases.agrees]), ("Disagrees", biases[~biases.agrees]):
        np.testing.assert_array_equal(drawn[label], rows[["printed", "value"]])


def test_only_the_numbers_that_disagree_are_marked():
    # The note has a bias of 0.19 and an RMSE of 0.37 in this design.
    design = {"table": 6, "beta2": -1.6, "n": 100, "model": "U", "quantity": "beta2", "se": 0.01}
    values = {"evolution": (0.2, 0.9), "evolution, shared array": (0.2, 0.38), "exact": (-1, 0.37)}
    statistics = pd.DataFrame(
        design | {"search": search, "statistic": statistic, "value": value}
        for search, pair in values.items()
        for statistic, value in zip(["bias", "rmse"], pair, strict=True)
    )
    assert costs.marked_cells(costs.compare_with_print(statistics)).iloc[0].to_dict() == {
        "Note": "0.19 (0.37)",
        "400 steps": "0.20 (0.90†)",
        "Shared array": "0.20 (0.38)",
        "Exact": "−1.00† (0.37)",
    }


def test_marked_cells_follow_the_order_of_the_note(compared):
    rows = costs.marked_cells(compared).loc[5, "beta1"].index.tolist()
    assert rows == [(model, beta2, 30) for model in costs.MODELS for beta2 in (-2, -3)]


def test_a_size_that_the_note_lacks_is_explained():
    with pytest.raises(InputError, match=r"note lacks.*\(10, 20, 30, 50, 100\)"):
        costs.run_cells(costs.note_cells().query("n == 200"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda runs: runs.assign(n=200), "the note has no Table 5 at n = 200"),
        (lambda runs: runs.query("beta2 == -2"), "lack Table 5 at n = 30 and beta2 = -3"),
        (lambda runs: runs.query("search == 'exact'"), "search 'evolution'"),
        (lambda runs: pd.concat([runs, runs.assign(n=50)]), "none for Table 5 at n = 50"),
    ],
)
def test_runs_that_an_exhibit_cannot_use_are_explained(runs, change, message):
    needed = costs.note_cells().query("table == 5 and n == 30 and beta2 in [-2, -3]")
    costs.require_designs(runs, needed, "The table")
    with pytest.raises(InputError, match=message):
        costs.require_designs(change(runs), needed, "The table")


def test_performance_table_shows_each_share_with_an_error_above_zero():
    record = pd.DataFrame(
        {"n": 30, "estimator": ["a", "b"], "markets": 96, "bias": [-0.126, -0.001], "rmse": 0.3}
    ).assign(bias_se=0.02, covered=[0.5, 0], rejected=[1, np.nan])
    assert costs.performance_table(record, {"n": "Size"}).iloc[:, 3:].to_numpy().tolist() == [
        ["−0.13 ± 0.02", 0.3, "50 ± 5", "100 ± 1"],
        ["0.00 ± 0.02", 0.3, "0 ± 1", ""],
    ]
    precise = costs.performance_table(record.assign(bias_se=0.004), {"n": "Size"})
    assert precise["Bias"].tolist() == ["−0.126 ± 0.004", "−0.001 ± 0.004"]
