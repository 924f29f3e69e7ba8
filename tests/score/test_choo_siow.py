import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.optimize import linprog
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
    quiet = choo_siow(households.dropna(subset="y"), TERMS[:2], constant=False)
    assert_frame_equal(quiet.conf_int(), slopes)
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
    with pytest.raises(InputError, match=r"collinear or zero: 'x' and 'z' and 'constant'\."):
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


def test_the_stored_intervals_cover_in_plain_and_stratified_samples():
    shares = load_study("choo_siow").groupby("name").mean(numeric_only=True)
    sound = shares.loc[["Random sample", "Small sample", "Stratified, weighted"]]
    assert_allclose(sound[["constant_covered", "distance_covered"]], 0.95, atol=0.02)
    assert sound["warned"].max() < 0.05 < 0.95 < shares.at["Too many types", "warned"]
