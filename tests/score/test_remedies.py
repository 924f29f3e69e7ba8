"""Input that all the estimators share: each warning is true, and its remedy ends it."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from matchid import (
    InputError,
    choo_siow,
    max_score,
    pair_term,
    same,
    simulated_moments,
)
from studies.choo_siow import as_rows, equilibrium
from tests.score.helpers import GAP, PRODUCTS, as_households, estimates, market, said

KINDS = ["low", "mid", "top"]
DIAGONAL = [(f"h_{kind}", f"w_{kind}") for kind in KINDS]
FILLED = "singles are read as couples"


@pytest.fixture(scope="module")
def education():
    """The surplus is -3, and 2 more for partners of one kind."""
    table = equilibrium(2 * np.eye(3) - 3, np.array([3e3, 9e3, 2e3]), np.array([4e3, 1e4, 15e2]))
    return as_rows(table.round(), KINDS, KINDS).rename(columns={"x": "h", "y": "w"})


def advised(message, start, column):
    """Run the expression that a message gives, on this column."""
    code = re.search(re.escape(start) + r".*?\)(?=[ .,](?!\w+[(=])|$)", message)[0]
    return eval(code, {"pd": pd, "column": column})


@pytest.mark.parametrize("constant", [True, False])
@pytest.mark.parametrize("dtype", [float, bool])
@pytest.mark.parametrize("singles", [["h", "w"], ["h"]], ids=["of both sides", "of one side"])
def test_dummies_that_fill_in_absent_partners_warn(education, constant, dtype, singles):
    rows = education if len(singles) == 2 else education.dropna(subset="h")
    dummies = pd.get_dummies(rows, columns=["h", "w"], dtype=dtype)
    fit = choo_siow(dummies, DIAGONAL, constant, counts="n")
    assert FILLED in said(fit) and FILLED in fit.summary()


def test_the_advised_dummies_give_the_right_estimates(education):
    with pytest.raises(InputError, match=r"should hold numbers.*matchid.same") as refusal:
        choo_siow(education, [("h", "w")], counts="n")
    warning = said(choo_siow(pd.get_dummies(education), DIAGONAL, counts="n"))
    for message in str(refusal.value), warning:
        dummies = [advised(message, "pd.get_dummies", education[side]) for side in "hw"]
        fit = choo_siow(education.join(dummies), DIAGONAL, counts="n")
        assert_allclose(estimates(fit), [2, 2, 2, -3], atol=0.01)
    assert_allclose(estimates(choo_siow(education, [same("h", "w")], counts="n")), [2, -3], 0.01)


def test_dummies_for_some_categories_are_caught_by_the_unused_columns(education):
    every = pd.get_dummies(education)
    by_hand = education.assign(h_top=education["h"] == "top", w_top=education["w"] == "top")
    for rows in every, by_hand:
        assert FILLED in said(choo_siow(rows, DIAGONAL[2:], False, counts="n"))
    for rows in pd.get_dummies(education.dropna()), by_hand.dropna():
        assert not said(choo_siow(rows, DIAGONAL[2:], False, counts="n"))


@pytest.mark.parametrize("required", [[], ["h"]], ids=["both sides", "one side"])
def test_dummies_with_a_base_are_caught_by_their_source_or_by_dummy_na(education, required):
    def with_dummies(rows):
        yield rows.join(pd.get_dummies(rows[["h", "w"]], drop_first=True))
        yield pd.get_dummies(rows, dummy_na=True, drop_first=True)

    for rows in with_dummies(education.dropna(subset=required)):
        assert FILLED in said(choo_siow(rows, DIAGONAL[1:], False, counts="n"))
    for rows in with_dummies(education.dropna()):
        assert not said(choo_siow(rows, DIAGONAL[1:], False, counts="n"))


def test_dummies_that_leave_no_trace_are_named_before_the_constant_is_dropped(education):
    fit = choo_siow(pd.get_dummies(education, drop_first=True), DIAGONAL[1:], counts="n")
    assert re.search(
        "get_dummies, counts as a couple.*If the rows hold no such.*constant=False", said(fit)
    )


def test_a_refusal_that_comes_of_filled_cells_names_them(education):
    pairs = [(f"h_{his}", f"w_{hers}") for his in KINDS for hers in KINDS]
    with pytest.raises(InputError, match=f"no finite estimate.*{FILLED}"):
        choo_siow(pd.get_dummies(education), pairs, False, counts="n")


@pytest.mark.parametrize("sentinel", [0, -1, -99, 999])
@pytest.mark.parametrize("required", [[], ["x"]], ids=["both sides", "one side"])
def test_other_sentinels_warn_in_tables_and_in_rows(ages, sentinel, required):
    filled = ages.dropna(subset=required).fillna(sentinel)
    assert f"see the {sentinel} in row" in said(choo_siow(filled, GAP, False, counts="n"))
    assert FILLED in said(choo_siow(as_households(filled), GAP, False))


@pytest.mark.filterwarnings("ignore:Column '.' mixes text")
@pytest.mark.parametrize("label", ["Single", "Never married", "NIU", -1, 9, 98])
def test_a_sentinel_is_no_category(education, label):
    filled = education.astype({"h": object, "w": object}).fillna(label)
    assert FILLED in said(choo_siow(filled, [same("h", "w")], False, counts="n"))


def test_bands_are_refused_with_advice_that_works_and_their_codes_warn(ages):
    bands = {side: pd.cut(ages[side], [20, 30, 40, 50, 60]) for side in "xy"}
    with pytest.raises(InputError, match="midpoints") as refusal:
        choo_siow(ages.assign(**bands), GAP, counts="n")
    middles = {s: advised(str(refusal.value), "column.map(lambda", bands[s]) for s in "xy"}
    fit = choo_siow(ages.assign(**middles), GAP, counts="n")
    assert_allclose(estimates(fit), [-0.1, 1], rtol=0.01)

    codes = {side: bands[side].cat.codes for side in "xy"}
    warning = said(choo_siow(ages.assign(**codes), GAP, False, counts="n"))
    codes = {side: advised(warning, "column.cat.codes", bands[side]) for side in "xy"}
    assert_allclose(estimates(choo_siow(ages.assign(**codes), GAP, counts="n")), [-1, 1], 0.01)


@pytest.mark.parametrize("origin", [0, 1, 2])
def test_zero_and_minus_one_may_be_real_values(origin):
    couples = market(np.arange(5.0) - origin, -1, 3000).dropna()
    assert not said(choo_siow(couples, GAP, False, counts="n"))
    for seed in range(10):
        assert not said(choo_siow(as_households(couples).sample(60, random_state=seed), GAP, False))


def test_a_few_with_no_schooling_are_not_taken_for_singles():
    couples = market(np.array([0.0, 6, 8, 10, 12, 14, 16]), -0.3, 3000).dropna()
    unschooled = (couples[["x", "y"]] == 0).sum(axis=1)
    couples["n"] = np.choose(unschooled, [couples["n"], 1, 0])
    assert not said(choo_siow(couples, GAP, False, counts="n"))


@pytest.mark.parametrize("centre", [0, 3])
def test_sentinels_reach_simulated_moments(simulate, centre):
    data = simulate(0, n=40) - centre
    assert FILLED in said(simulated_moments(data.fillna(0), PRODUCTS, False, draws=20))
    assert FILLED not in said(simulated_moments(data, PRODUCTS, False, draws=20))


@pytest.mark.filterwarnings("ignore::matchid.InferenceWarning")
@pytest.mark.parametrize("estimator", [simulated_moments, choo_siow, max_score])
def test_a_fit_does_not_change_with_the_inputs_that_it_was_given(simulate, estimator):
    data = simulate(0, n=30)
    weights = [1.0]
    terms = [PRODUCTS[0], pair_term(lambda b, s: weights[0] * b * s, "b1", "s1")]
    expected = estimator(data, terms).tidy()
    fit = estimator(data, terms)
    data.iloc[:, :] = 1.0
    terms.clear()
    if estimator is not max_score:  # which calls the function again, and refuses a changed one
        weights[0] = 10.0
    pd.testing.assert_frame_equal(fit.tidy(), expected)


def test_choo_siows_coef_is_its_tidy_table_with_the_columns_of_simulated_moments(ages, simulate):
    fit = choo_siow(ages, GAP, counts="n")
    pd.testing.assert_frame_equal(fit.coef, fit.tidy())
    moments = simulated_moments(simulate(0, n=60), PRODUCTS, draws=20)
    assert list(fit.coef.columns) == list(moments.coef.columns)
