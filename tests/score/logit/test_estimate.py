import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.optimize import linprog
from scipy.stats import norm, t
from statsmodels import api

import matchid
from matchid import InferenceWarning, InputError, choo_siow, distance, pair_term, same
from matchid.replication.stored import load_study
from studies.choo_siow import as_rows, equilibrium

X, Y = np.array([0.0, 1, 2, 4]), np.array([0.0, 1, 3])
TERMS = [distance("x", "y", name="gap"), ("x", "y"), ("x", None)]
TRUTH = [-0.8, 0.2, 0.3, -1.0]


def values(x, y):
    return np.stack(np.broadcast_arrays(abs(x - y), x * y, x, 1), axis=-1)


def couples_values(rows):
    x, y = rows[["x", "y"]].to_numpy().T
    return np.where(np.isnan(x + y)[:, None], 0, values(x, y))


@pytest.fixture(scope="module")
def population():
    surplus = values(X[:, None], Y) @ TRUTH
    table = equilibrium(surplus, np.array([300.0, 100, 200, 150]), np.array([250.0, 400, 90]))
    return as_rows(table, X, Y)


@pytest.fixture(scope="module")
def cells(population):
    rng = np.random.default_rng(0)
    return population.assign(n=rng.poisson(population["n"]), w=rng.uniform(1, 4, len(population)))


@pytest.fixture(scope="module")
def households(cells):
    return cells.loc[cells.index.repeat(cells["n"])].sample(frac=1, random_state=0)


def cell(i, j):
    return pair_term(lambda x, y: (x == i) & (y == j), "x", "y", name=f"{i:g},{j:g}")


def test_a_market_solved_by_ipfp_gives_back_its_coefficients(population):
    fit = choo_siow(population, TERMS, counts="n")
    assert list(fit.tidy().index) == ["gap", "x*y", "x", "constant"]
    assert_allclose(fit.tidy()["estimate"], TRUTH, atol=1e-9)
    assert fit.nobs == pytest.approx(population["n"].sum(), rel=1e-12)


def test_a_saturated_model_has_the_closed_form(cells):
    table = np.r_[0, cells["n"] + 1].reshape(5, 4)
    terms = [cell(i, j) for i in X for j in Y]
    fit = choo_siow(as_rows(table, X, Y), terms, constant=False, counts="n").tidy()
    couples, buyers, sellers = table[1:, 1:], table[1:, :1], table[:1, 1:]
    assert_allclose(fit["estimate"], np.log(couples**2 / buyers / sellers).ravel(), atol=1e-9)
    assert_allclose(fit["std_error"] ** 2, (4 / couples + 1 / buyers + 1 / sellers).ravel(), 1e-6)


def poisson_regression(rows, kept):
    """statsmodels' estimates, and its model's derivative of them in each cell's count."""
    agents = rows[["x", "y"]].count(axis=1).to_numpy()
    effects = [pd.get_dummies(rows["x"]), pd.get_dummies(rows["y"], drop_first=agents.min() == 2)]
    design = np.hstack([couples_values(rows)[:, kept], *effects]) / agents[:, None]

    def estimate(counts):
        model = api.GLM(counts, design, api.families.Poisson(), var_weights=agents)
        return model.fit(tol=1e-13).params[: len(kept)]

    counts = (rows["n"] * rows["w"]).to_numpy()
    slopes = [(estimate(counts + h) - estimate(counts)) / 1e-5 for h in 1e-5 * np.eye(len(rows))]
    return estimate(counts), np.array(slopes)


@pytest.mark.parametrize(
    ("dropped", "kept"),
    [([], [0, 1, 2, 3]), (["y"], [0, 1]), (["x"], [0, 1, 2]), (["x", "y"], [0, 1])],
)
def test_estimates_and_covariance_are_those_of_a_poisson_regression(cells, dropped, kept):
    # Cells are empty, one type has no singles and another has no couples.
    rows = cells.dropna(subset=dropped).copy()
    rows.loc[rows.index.isin([4, 6]), "n"] = 0
    if not dropped:
        rows.loc[[17, 18, 19], "n"] = 0
    estimate, slopes = poisson_regression(rows, kept)
    fit = choo_siow(rows, TERMS, weights="w", counts="n")
    with warnings.catch_warnings(record=True, action="always") as raised:
        table, cov = fit.tidy(), fit.cov
    assert len(raised) == bool(dropped)
    assert table["estimate"].notna().tolist() == [k in kept for k in range(4)]
    assert_allclose(table["estimate"].iloc[kept], estimate, atol=1e-8)
    expected = slopes.T * (rows["n"] * rows["w"] ** 2).to_numpy() @ slopes
    assert_allclose(cov.iloc[kept, kept], expected, rtol=1e-3, atol=1e-7)
    assert_allclose(np.sqrt(np.diag(cov)), table["std_error"])


def test_counts_stand_for_rows_and_weights_have_no_units(cells, households):
    counted = choo_siow(cells, TERMS, weights="w", counts="n")
    for scale in 1e-200, 1e200:
        listed = choo_siow(households.assign(w=households["w"] * scale), TERMS, weights="w")
        assert_frame_equal(listed.tidy(), counted.tidy(), rtol=1e-9)
        assert listed.nobs == counted.nobs == len(households)
    assert type(counted.nobs) is int


def test_rows_of_zero_make_no_types(cells):
    extra = pd.DataFrame({"x": [9, np.nan, 7], "y": [9, np.nan, 8], "n": [0, 0, 5], "w": [1, 1, 0]})
    fits = [
        choo_siow(d, TERMS, weights="w", counts="n") for d in (cells, pd.concat([extra, cells]))
    ]
    assert str(fits[0]) == str(fits[1])


def test_the_constant_moves_as_the_theory_says(population):
    def constant(rows, terms=TERMS):
        return choo_siow(rows, terms, counts="n").tidy()["estimate"]["constant"]

    single = population.isna().any(axis=1)
    fewer_singles = population.assign(n=population["n"] / (1 + single))
    assert constant(fewer_singles) == pytest.approx(TRUTH[-1] + 2 * np.log(2))
    split = pd.concat(population.assign(z=population["x"] * 0 + z) for z in (-1, 0, 1))
    assert constant(split, [*TERMS, ("z", None)]) == pytest.approx(TRUTH[-1] - np.log(3))


@pytest.mark.parametrize(("unit", "origin"), [(1e-20, 0), (1e20, 0), (1, 1e4)])
def test_the_traits_units_and_origin_do_not_matter(cells, unit, origin):
    terms = [("x", "y"), ("x", None), (None, "y")]
    moved = cells.assign(x=cells["x"] * unit + origin, y=cells["y"] * unit + origin)
    plain, scaled = (choo_siow(d, terms, counts="n").tidy().iloc[0] for d in (cells, moved))
    assert_allclose(scaled * unit**2, plain, rtol=1e-5)


def test_text_categories_and_polars_give_the_same_fit(households):
    expected = choo_siow(households, [same("x", "y")], weights="w").tidy()
    text = households.assign(**{c: households[c].map("t{}".format, "ignore") for c in "xy"})
    for data in text, text.astype({"x": "category"}), polars.from_pandas(text).lazy():
        assert_frame_equal(choo_siow(data, [same("x", "y")], weights="w").tidy(), expected)


def test_without_singles_on_a_side_the_constant_is_said_to_be_unidentified(households):
    fit = choo_siow(households.dropna(subset="y"), TERMS)
    assert "With no single buyers, 'x' and 'constant' are not identified" in fit.summary()
    with pytest.warns(InferenceWarning, match="no single buyers"):
        slopes = fit.conf_int().iloc[:2]
    without_constant = choo_siow(households.dropna(subset="y"), TERMS[:2], constant=False)
    assert_frame_equal(without_constant.conf_int(), slopes)
    with pytest.raises(InputError, match="no term is identified"):
        choo_siow(households.dropna(), [("x", None), (None, "y")])


def test_an_empty_cell_with_a_term_of_its_own_has_no_finite_estimate(households):
    rest = households.query("not (x == 1 and y == 1)")
    with pytest.raises(InputError, match=r"no finite estimate for '1,1': .* merge types"):
        choo_siow(rest, [*TERMS, cell(1, 1)])
    with pytest.raises(InputError, match=r"no finite estimate for 'same\(x, y\)' and 'constant'"):
        choo_siow(households.query("x == y or x != x or y != y"), [same("x", "y")])


@pytest.mark.filterwarnings("ignore::matchid.InferenceWarning")
def test_there_is_an_estimate_exactly_where_a_linear_program_says_so():
    verdicts = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        rows = as_rows(rng.poisson(0.5, (5, 4)), X, Y)
        seen = rows[rows["n"] > 0]
        rows = rows[rows["x"].isin([*seen["x"], np.nan]) & rows["y"].isin([*seen["y"], np.nan])]
        if len(seen.dropna()) < 2 or not seen[["x", "y"]].isna().any().all() or len(rows) < 15:
            continue
        terms = couples_values(rows)
        design = np.hstack([terms, pd.get_dummies(rows["x"]), pd.get_dummies(rows["y"])])
        filled, empty = design[rows["n"] > 0], design[rows["n"] == 0]
        # Can any direction lower an empty cell, raise none, and leave the filled ones alone?
        limits = np.repeat([0, 1], len(empty))
        program = (empty.sum(axis=0), np.r_[empty, -empty], limits, filled, np.zeros(len(filled)))
        verdicts.append(linprog(*program, bounds=(None, None)).fun < -0.5)
        if verdicts[-1]:
            with pytest.raises(InputError, match="no finite estimate"):
                choo_siow(rows, TERMS, counts="n")
        else:
            assert np.isfinite(choo_siow(rows, TERMS, counts="n").tidy()).all(axis=None)
    assert 5 < sum(verdicts) < len(verdicts) - 5


def test_collinear_terms_are_named(households):
    data = households.assign(z=2 * households["x"] + 1, zero=0 * households["y"])
    with pytest.raises(InputError, match=r"collinear or zero: 'x', 'z' and 'constant'\."):
        choo_siow(data, [*TERMS, ("z", None)])
    with pytest.raises(InputError, match=r"collinear or zero: 'x\*zero'\."):
        choo_siow(data, [*TERMS, ("x", "zero")])


@pytest.mark.parametrize("call", ["tidy", "conf_int", "cov", "plot"])
def test_too_many_types_are_warned_of_once_where_numbers_are_read(households, call):
    few = households.head(80)
    fit = choo_siow(few.assign(x=few["x"] + np.linspace(0, 1, 80)), TERMS)
    assert "Warning: Too many types" in fit.summary()
    with pytest.warns(InferenceWarning, match="buyers' .* Round the traits") as raised:
        fit.cov if call == "cov" else getattr(fit, call)()
        fit.tidy()
    plt.close()
    assert len(raised) == 1


def test_shares_and_a_few_huge_weights_count_as_a_small_sample(cells, households):
    shares = choo_siow(cells.assign(n=cells["n"] / cells["n"].sum()), TERMS, counts="n")
    lopsided = households.assign(w=np.where(np.arange(len(households)) < 5, 1000, 1))
    for fit in shares, choo_siow(lopsided, TERMS, weights="w"):
        assert "Warning: Too many types" in fit.summary()


def test_thousands_of_types_are_refused():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(20_000, 2)), columns=["x", "y"])
    with pytest.raises(InputError, match=r"too many types.* 20,000 of buyers.* Round"):
        choo_siow(data, TERMS)


@pytest.mark.parametrize("argument", ["weights", "counts"])
@pytest.mark.parametrize(
    ("value", "message"),
    [(-1, "negative in row 3"), (None, "missing"), (np.inf, "infinite"), ("a", "hold numbers")],
)
def test_bad_weights_and_counts_are_refused(cells, argument, value, message):
    data = cells.astype({"n": object})
    data.loc[3, "n"] = value
    with pytest.raises(InputError, match=message):
        choo_siow(data, TERMS, **{argument: "n"})


@pytest.mark.parametrize("given", ["absent", "zero", ["n"], np.ones(19), pd.Series(np.ones(19))])
def test_counts_must_name_a_column_with_somebody_in_it(cells, given):
    with pytest.raises(InputError):
        choo_siow(cells.assign(zero=0), TERMS, counts=given)


def test_the_plot_sets_fitted_against_observed_households(cells):
    ax = choo_siow(cells, TERMS, counts="n").plot()
    couples, singles = (line.get_xydata() for line in ax.lines[:2])
    plt.close(ax.figure)
    assert sorted(couples[:, 0]) == sorted(cells.dropna()["n"])
    for points in couples, singles:  # with a constant, the totals are fitted exactly
        assert points[:, 1].sum() == pytest.approx(points[:, 0].sum())
        assert not np.allclose(*points.T)


def test_real_ages_raise_no_warning():
    ages = [matchid.distance("man_age", "woman_age")]
    assert choo_siow(matchid.load_dataset("vietnam"), ages).tidy()["upper"].lt(0).all()


def test_the_stored_intervals_cover_in_plain_stratified_and_clustered_samples():
    shares = load_study("choo_siow").groupby("name").mean(numeric_only=True)
    names = ["Random sample", "Small sample", "Stratified, weighted"]
    correct = shares.loc[[*names, "Sampled by village, clustered", "Unequal villages, clustered"]]
    assert_allclose(correct[["constant_covered", "distance_covered"]], 0.95, atol=0.02)
    assert correct["warned"].max() < 0.05 < 0.95 < shares.at["Too many types", "warned"]
    assert shares.at["Sampled by village", "constant_covered"] < 0.9


@pytest.mark.parametrize("level", [0.5, 0.99])
def test_an_interval_has_the_level_asked_for(cells, level):
    table = choo_siow(cells, TERMS, counts="n").tidy(level)
    expected = norm.interval(level, table["estimate"], table["std_error"])
    assert_allclose(table[["lower", "upper"]].T, expected)


def test_a_summary_names_each_side_by_its_columns_and_keeps_its_keys(households):
    summary = choo_siow(households, TERMS, weights="w").summary()
    only_x = households["y"].isna().sum()
    only_y = households["x"].isna().sum()
    assert only_x != only_y
    assert f"Singles (x) {only_x} Singles (y) {only_y} Types (x) 4 Types (y) 3" in summary
    assert "buyer" not in summary and "seller" not in summary
    released = {
        "Couples": len(households.dropna()),
        "Single buyers": only_x,
        "Single sellers": only_y,
        "Types": "4 of buyers and 3 of sellers",
        "Weights": "w",
    }
    assert released.items() <= summary.facts.items()


@pytest.fixture(scope="module")
def villages(households):
    """Forty villages, in which singles tend to live together."""
    rng = np.random.default_rng(1)
    place = households.isna().any(axis=1) + rng.normal(size=len(households))
    return households.assign(village=pd.qcut(place, 40, labels=False), n=1)


def test_the_clustered_covariance_is_the_delta_method_on_statsmodels_estimates(cells, villages):
    _, slopes = poisson_regression(cells, [0, 1, 2, 3])
    tables = pd.crosstab(villages["village"].to_numpy(), villages.index) * cells["w"]
    expected = slopes.T @ (40 * np.cov(tables.fillna(0).T)) @ slopes

    fit = choo_siow(villages, TERMS, weights="w", cluster="village")
    plain = choo_siow(villages, TERMS, weights="w").tidy()
    table = fit.tidy(0.9)
    assert_allclose(fit.cov, expected, rtol=1e-3)
    assert table["estimate"].equals(plain["estimate"])
    assert table.at["constant", "std_error"] > 1.5 * plain.at["constant", "std_error"]
    assert_allclose(table["upper"] - table["estimate"], t.ppf(0.95, 39) * table["std_error"])
    assert fit.__maketables_stat__("se_type") == "clustered by village"


def test_a_cluster_for_each_household_gives_the_plain_covariance(households):
    rows = households.assign(own=range(len(households)))
    clustered = choo_siow(rows, TERMS, weights="w", cluster="own").cov
    plain = choo_siow(rows, TERMS, weights="w").cov
    assert_allclose(clustered, plain * len(rows) / (len(rows) - 1))


def test_counts_stand_for_rows_within_a_cluster(villages):
    counted = villages.groupby(["village", "x", "y", "w"], dropna=False).size().reset_index()
    fit = choo_siow(counted, TERMS, weights="w", counts=0, cluster="village")
    assert_allclose(fit.cov, choo_siow(villages, TERMS, weights="w", cluster="village").cov)


def test_few_or_lopsided_clusters_warn_and_smaller_groups_end_it(villages):
    for region in villages["village"] // 2, villages["village"].clip(lower=10):
        fit = choo_siow(villages.assign(region=region), TERMS, cluster="region")
        with pytest.warns(InferenceWarning, match="few clusters.* smaller groups"):
            fit.tidy()
    choo_siow(villages, TERMS, cluster="village").tidy()


@pytest.mark.parametrize(
    ("village", "message"), [(1, "one cluster"), (np.nan, "cluster, 'village', is missing in row")]
)
def test_one_cluster_or_a_missing_one_is_refused(villages, village, message):
    with pytest.raises(InputError, match=message):
        choo_siow(villages.assign(village=village), TERMS, cluster="village")


def test_the_cells_of_an_exact_table_are_that_table(population):
    table = choo_siow(population.sample(frac=1, random_state=0), TERMS, counts="n").cells()
    expected = population.sort_values(["x", "y"])
    assert list(table) == ["x", "y", "observed", "fitted"]
    assert_allclose(table, expected[["x", "y", "n", "n"]], rtol=1e-6)


def test_cells_keep_labels_list_empty_kinds_and_can_be_fitted_again(households):
    text = households.assign(**{c: households[c].map("t{:g}".format, "ignore") for c in "xy"})
    text = text.query("not (x == 't0' and y == 't1')").dropna(subset="x")
    fit = choo_siow(text, [same("x", "y")], weights="w", constant=False)
    table = fit.cells()
    assert len(table) == 4 * 3 + 4
    assert table.iloc[1, :3].tolist() == ["t0", "t1", 0] and table.at[1, "fitted"] > 0
    assert table["observed"].sum() == pytest.approx(fit.nobs)
    again = choo_siow(table, [same("x", "y")], counts="observed", constant=False)
    with pytest.warns(InferenceWarning, match="weighted totals"):
        assert_allclose(again.cells()["fitted"], table["fitted"], rtol=1e-6)


def test_cells_do_not_overwrite_a_trait(households):
    fit = choo_siow(households.rename(columns={"x": "fitted"}), [("fitted", "y")])
    with pytest.raises(InputError, match="adds a column 'fitted'"):
        fit.cells()
