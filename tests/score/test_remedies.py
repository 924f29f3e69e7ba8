"""Tables of couples as people make them: each warning is true, and its remedy ends it."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from matchid import (
    InputError,
    choo_siow,
    distance,
    max_score,
    pair_term,
    same,
    simulated_moments,
    solve_assignment,
)
from matchid.replication.costs import simulate_market
from studies.choo_siow import as_rows, equilibrium

KINDS = ["low", "mid", "top"]
DIAGONAL = [(f"h_{kind}", f"w_{kind}") for kind in KINDS]
GAP = [distance("x", "y", name="gap")]
PRODUCTS = [("b0", "s0"), ("b1", "s1")]
FILLED = "singles are read as couples"


def said(fit):
    """The warnings that reading the estimates raises, as one text."""
    with warnings.catch_warnings(record=True, action="always") as raised:
        fit.coef if hasattr(fit, "score") else fit.tidy()
    return " ".join(str(each.message) for each in raised)


def estimates(fit):
    """Any warning is an error here."""
    return fit.tidy()["estimate"]


def market(traits, slope, households):
    """The exact table, rounded, of a surplus of 1 + slope |x - y|."""
    ones = np.ones(len(traits))
    table = equilibrium(1 + slope * abs(traits[:, None] - traits), ones, ones)
    return as_rows(np.round(households * table / table.sum()), traits, traits)


def as_households(table):
    return table.loc[table.index.repeat(table["n"])].drop(columns="n").reset_index(drop=True)


@pytest.fixture(scope="module")
def education():
    """The surplus is -3, and 2 more for partners of one kind."""
    table = equilibrium(2 * np.eye(3) - 3, np.array([3e3, 9e3, 2e3]), np.array([4e3, 1e4, 15e2]))
    return as_rows(table.round(), KINDS, KINDS).rename(columns={"x": "h", "y": "w"})


@pytest.fixture(scope="module")
def ages():
    return market(np.array([25.0, 35, 45, 55]), -0.1, 9000)


@pytest.fixture(scope="module")
def survey():
    households = as_households(market(np.arange(5.0), -1, 5000))
    return households.assign(w=np.random.default_rng(0).uniform(500, 3000, len(households)))


@pytest.fixture(scope="module")
def collapsed(survey):
    cells = survey.groupby(["x", "y"], dropna=False)["w"]
    return cells.agg(n="size", total="sum", w="mean").reset_index()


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
    assert re.search("get_dummies, counts as a couple.*Only if.*constant=False", said(fit))


def test_a_refusal_that_comes_of_filled_cells_names_them(education):
    pairs = [(f"h_{his}", f"w_{hers}") for his in KINDS for hers in KINDS]
    with pytest.raises(InputError, match=f"no finite estimate.*{FILLED}"):
        choo_siow(pd.get_dummies(education), pairs, False, counts="n")


@pytest.mark.parametrize("filler", [0, -1, -99, 999])
@pytest.mark.parametrize("required", [[], ["x"]], ids=["both sides", "one side"])
def test_other_fillers_warn_in_tables_and_in_rows(ages, filler, required):
    filled = ages.dropna(subset=required).fillna(filler)
    assert f"see the {filler} in row" in said(choo_siow(filled, GAP, False, counts="n"))
    assert FILLED in said(choo_siow(as_households(filled), GAP, False))


@pytest.mark.filterwarnings("ignore:Column '.' mixes text")
@pytest.mark.parametrize("label", ["Single", "Never married", "NIU", -1, 9, 98])
def test_a_filler_is_no_category(education, label):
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
def test_fillers_reach_simulated_moments(simulate, centre):
    data = simulate(0, n=40) - centre
    assert FILLED in said(simulated_moments(data.fillna(0), PRODUCTS, False, draws=20))
    assert FILLED not in said(simulated_moments(data, PRODUCTS, False, draws=20))


def test_a_withheld_count_is_not_said_to_be_zero():
    table = market(np.arange(10.0), -1.5, 4000)
    withheld = table.assign(n=table["n"].where(table["n"] >= 5))
    with pytest.raises(InputError, match=r"A count of 0, like a dropped row.*middle of its range"):
        choo_siow(withheld, GAP, counts="n")
    for rows in withheld.fillna({"n": 0}), withheld.dropna(subset="n"):
        assert "seem to be withheld" in said(choo_siow(rows, GAP, counts="n"))
    low, middle, high = (choo_siow(withheld.fillna({"n": n}), GAP, counts="n") for n in (1, 2, 4))
    assert estimates(high)["gap"] > estimates(middle)["gap"] > estimates(low)["gap"]
    assert estimates(choo_siow(table, GAP, counts="n"))["gap"] == pytest.approx(-1.5, abs=0.03)


def test_one_empty_cell_that_the_model_misses_is_not_said_to_be_withheld(ages):
    assert not said(choo_siow(ages.query("not (x == 25 and y == 55)"), GAP, counts="n"))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"counts": "n", "weights": "total"}, "sums of weights"),
        ({"counts": "n", "weights": "n"}, "sums of weights"),
        ({"counts": "total"}, "weighted totals"),
        ({"counts": "scaled"}, "weighted totals"),
        ({"counts": "percent"}, "or shares"),
        ({"weights": "n"}, "as in a table of counts"),
        ({}, "as in a table of counts"),
    ],
)
def test_a_collapsed_survey_with_the_wrong_arguments_warns(collapsed, options, cause):
    shares = collapsed["total"] / collapsed["total"].sum()
    table = collapsed.assign(scaled=5000 * shares, percent=100 * shares)
    assert cause in said(choo_siow(table, GAP, **options))
    assert cause in said(choo_siow(table.dropna(), GAP, False, **options))


def test_counts_with_their_mean_weight_give_the_households_fit(survey, collapsed):
    table = choo_siow(collapsed, GAP, counts="n", weights="w").tidy()
    rows = choo_siow(survey, GAP, weights="w").tidy()
    assert_allclose(table["estimate"], rows["estimate"])
    assert_allclose(table["std_error"], rows["std_error"], rtol=0.1)


@pytest.mark.parametrize("types", [2, 3, 5])
def test_oversampling_a_rare_type_is_not_taken_for_sums_of_weights(types):
    traits = np.linspace(0, 1, types)
    agents = np.r_[np.ones(types - 1), 0.15]
    rows = as_rows(equilibrium(-2 * abs(traits[:, None] - traits), agents, agents), traits, traits)
    chance = np.where(rows[["x", "y"]].max(axis=1) == 1, 3, 1)
    drawn = rows.assign(n=np.random.default_rng(0).poisson(1000 * rows["n"] * chance), w=1 / chance)
    assert not said(choo_siow(drawn, GAP, counts="n", weights="w"))
    summed = drawn.assign(w=drawn["n"] * drawn["w"])
    assert "sums of weights" in said(choo_siow(summed, GAP, counts="n", weights="w"))


@pytest.mark.parametrize(
    ("counts", "chance"),
    [
        ([1360, 548, 574, 518], [1, 3, 3, 3]),  # by chance in proportion to the weights
        ([500, 350, 150, 330, 520, 200, 140, 210, 600], [1, 1, 3, 1, 1, 3, 3, 3, 3]),
    ],
)
def test_stratified_weights_and_their_sums_are_told_apart_in_small_tables(counts, chance):
    types = round(len(counts) ** 0.5)
    x, y = np.divmod(range(len(counts)), types)
    couples = pd.DataFrame({"x": x, "y": y, "n": counts, "w": 1 / np.array(chance)})
    assert not said(choo_siow(couples, GAP, False, counts="n", weights="w"))
    summed = couples.assign(w=couples["n"] * couples["w"])
    assert "sums of weights" in said(choo_siow(summed, GAP, False, counts="n", weights="w"))


def test_fractional_counts_warn_in_a_saturated_model_but_not_in_a_models_own_table():
    traits = np.arange(2.0)
    table = equilibrium(1 - abs(traits[:, None] - traits), np.full(2, 1e6), np.full(2, 2e6))
    exact = as_rows(table, traits, traits)
    assert not said(choo_siow(exact, GAP, counts="n"))
    totals = exact.assign(n=exact["n"] * np.random.default_rng(0).uniform(0.001, 0.002, 8))
    saturated = [*GAP, ("x", None), (None, "y")]
    assert "weighted totals" in said(choo_siow(totals, saturated, counts="n"))
    assert "weighted totals" in said(choo_siow(totals.dropna(), GAP, False, counts="n"))


def test_a_table_whose_categories_the_terms_merge_is_no_list_of_weights():
    table = market(np.arange(6.0), -0.5, 1e5).drop(index=13)
    table[["x", "y"]] //= 5
    assert not said(choo_siow(table, GAP, counts="n"))


def test_households_weights_are_no_counts_unless_the_clusters_make_that_harmless(survey):
    for rows in survey, survey.round():
        assert "look like sampling weights" in said(choo_siow(rows, GAP, counts="w"))
    rows = survey.assign(village=np.random.default_rng(0).integers(50, size=len(survey)))
    as_counts = choo_siow(rows, GAP, counts="w", cluster="village").tidy()
    assert_allclose(as_counts, choo_siow(rows, GAP, weights="w", cluster="village").tidy())


def test_large_tables_and_tables_by_region_are_quiet():
    table = market(np.arange(5.0), -1, 1e6)
    regions = pd.concat([table] * 30)
    for rows in table, regions:
        drawn = rows.assign(n=np.random.default_rng(0).poisson(rows["n"]))
        assert not said(choo_siow(drawn, GAP, counts="n"))


def test_a_file_of_persons_warns_until_each_couple_is_listed_once(survey):
    households = survey.sample(2000, random_state=0)
    persons = choo_siow(pd.concat([households, households.dropna()]), GAP)
    assert "lists each couple twice" in said(persons)
    shift = estimates(persons) - estimates(choo_siow(households, GAP))
    assert_allclose(shift, [0, np.log(4)], atol=1e-3)  # exact only if the model fits exactly


def test_terms_that_need_singles_can_be_dropped_or_given_them(ages):
    terms = [*GAP, ("x", None)]
    couples = ages.dropna()
    assert "drop such terms (constant=False)" in said(choo_siow(couples, terms, counts="n"))
    warning = said(choo_siow(couples, terms, False, counts="n"))
    assert "fill only 'x' or only 'y'" in warning and "constant=False" not in warning
    assert not said(choo_siow(couples, GAP, False, counts="n"))
    assert not said(choo_siow(ages, terms, counts="n"))


@pytest.mark.parametrize(("types", "needed"), [(8, 80), (20, 200), (60, 1800)])
def test_a_side_needs_ten_agents_a_type_and_half_the_square_of_its_types(types, needed):
    traits = np.arange(float(types))
    table = equilibrium(-abs(traits[:, None] - traits), np.ones(types), np.ones(types))
    for share in 0.98, 1.02:
        rows = as_rows(table * share * needed / types, traits, traits)
        assert ("Too many types" in said(choo_siow(rows, GAP, counts="n"))) == (share < 1)


def test_rounding_to_the_advised_number_of_types_ends_the_warning(survey):
    rng = np.random.default_rng(0)
    rows = survey.sample(300, random_state=0)[["x", "y"]] + rng.random((300, 2))
    most = min(map(int, re.findall(r"at most (\d+) types", said(choo_siow(rows, GAP)))))
    assert not said(choo_siow(rows // (5 / most), GAP))
    assert "Too many types" in said(choo_siow(rows // (5 / (most + 3)), GAP))
    assert "No option helps" in said(choo_siow(rows.head(20), GAP))


def test_without_singles_only_a_small_sample_warns():
    rng = np.random.default_rng(0)
    couples = pd.DataFrame(rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], 100))
    assert not said(choo_siow(couples, [(0, 1)], False))
    assert "No option helps" in said(choo_siow(couples.head(20), [(0, 1)], False))
    with_single_buyers = pd.concat([couples, couples[[0]].head(30)])
    assert not said(choo_siow(with_single_buyers, [(0, 1)], False))


def test_moments_name_a_better_first_term_or_say_that_there_is_none(simulate):
    data = simulate(1, 30, (0, 1), 9)
    assert "such as 'b1*s1'" in said(simulated_moments(data, PRODUCTS, draws=20))
    assert not said(simulated_moments(data, PRODUCTS[::-1], draws=20))
    assert "no option helps" in said(simulated_moments(data, PRODUCTS[:1], draws=20))


@pytest.mark.parametrize("read", ["std_errors", "cov", "coef"])
def test_the_standard_errors_of_twenty_matches_warn_but_the_intervals_do_not(simulate, read):
    small, larger = (simulated_moments(simulate(0, n, cost=0), PRODUCTS, False) for n in (20, 21))
    assert (small.n_matches, larger.n_matches) == (20, 21)
    assert small.conf_int()["estimate"].equals(small.estimates)  # a warning would be an error
    with pytest.warns(UserWarning, match=r"only 20 matches.*standard errors.*conf_int"):
        getattr(small, read)
    assert "Warning: The data have only 20" in small.summary()
    assert not said(larger)


def test_a_sigma_with_no_upper_end_warns_however_small_its_standard_error():
    rng = np.random.default_rng(482)
    x, y = rng.normal(3, 1, (2, 6, 2))
    b, s = solve_assignment(x * [1, 0.5] @ y.T + rng.normal(size=(6, 6))).pairs.T
    data = pd.DataFrame(np.c_[x[b], y[s]], columns=["b0", "b1", "s0", "s1"])
    fit = simulated_moments(data, PRODUCTS, draws=50)
    with pytest.warns(UserWarning, match="sets no scale"):
        slope = fit.conf_int(coefs=["b1*s1"])
    assert np.isinf(slope[["lower", "upper"]]).all(axis=None)
    assert fit.conf_int().at["sigma", "upper"] == np.inf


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


def test_too_many_terms_are_not_blamed_on_the_types(monkeypatch):
    monkeypatch.setattr("matchid.score.logit.sample.LARGEST_ARRAY", 50 * 50 * 6)
    traits = np.random.default_rng(0).normal(size=(50, 6))
    couples = pd.DataFrame(traits, columns=list("abcxyz"))
    terms = [(his, hers) for his in "abc" for hers in "xyz"]
    with pytest.raises(InputError, match=r"too many terms.* the 9 .*at most 6 terms"):
        choo_siow(couples, terms, constant=False)
    assert len(estimates(choo_siow(couples, terms[:6], constant=False))) == 6


def test_moments_stop_doubting_the_model_once_the_missing_term_is_added(simulate):
    data = simulate(0, n=100, slopes=(1, 0.5, 1), cost=22)
    assert "Add any term that is missing" in said(simulated_moments(data, PRODUCTS, draws=20))
    assert not said(simulated_moments(data, [*PRODUCTS, ("b2", "s2")], draws=20))


def test_moments_send_agents_shocks_to_an_estimator_that_takes_them():
    data = simulate_market(60, 2, -2, shocks="agent").table("U")
    terms = [("x0_b", "x0_s"), ("x1_b", "x1_s")]
    assert "no option helps, but matchid.max_score" in said(
        simulated_moments(data, terms, draws=20)
    )
    assert not said(max_score(data, terms))


def test_moments_send_a_few_types_to_choo_siow():
    households = as_households(market(np.arange(3.0), -1, 100))
    with pytest.warns(UserWarning, match="same traits .'x' and 'y'.*use matchid.choo_siow"):
        _ = simulated_moments(households, GAP, draws=20).estimates
    assert not said(choo_siow(households, GAP))


def test_moments_mark_a_constant_that_is_not_identified_until_it_is_dropped(simulate):
    def marked(fit):
        return [note for note in fit.summary().notes if note.startswith("Warning:")]

    couples = simulate(0, n=40, cost=-5)
    (note,) = marked(simulated_moments(couples, PRODUCTS, draws=20))
    assert "'constant' is not identified" in note and "(constant=False)" in note
    assert not marked(simulated_moments(couples, PRODUCTS, False, draws=20))
