"""Each warning of choo_siow is true, and ends when its remedy is followed."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from matchid import (
    InputError,
    choo_siow,
)
from studies.choo_siow import as_rows, equilibrium
from tests.score.helpers import GAP, as_households, estimates, market, said


@pytest.fixture(scope="module")
def survey():
    households = as_households(market(np.arange(5.0), -1, 5000))
    return households.assign(w=np.random.default_rng(0).uniform(500, 3000, len(households)))


@pytest.fixture(scope="module")
def collapsed(survey):
    cells = survey.groupby(["x", "y"], dropna=False)["w"]
    return cells.agg(n="size", total="sum", w="mean").reset_index()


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


def test_large_tables_and_tables_by_region_give_no_warning():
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
def test_a_side_needs_ten_agents_per_type_and_half_the_square_of_its_types(types, needed):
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
    assert "drop the singles and pass constant=False" in said(choo_siow(rows, GAP))
    assert not said(choo_siow(rows.dropna(), GAP, constant=False))
    assert "two types, so use more households" in said(choo_siow(rows.head(20), GAP))


def test_without_singles_only_a_small_sample_warns():
    rng = np.random.default_rng(0)
    couples = pd.DataFrame(rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], 100))
    assert not said(choo_siow(couples, [(0, 1)], False))
    assert "for that, so use more households" in said(choo_siow(couples.head(20), [(0, 1)], False))
    with_single_buyers = pd.concat([couples, couples[[0]].head(30)])
    assert not said(choo_siow(with_single_buyers, [(0, 1)], False))


def test_too_many_terms_are_not_blamed_on_the_types(monkeypatch):
    monkeypatch.setattr("matchid.score.logit.sample.LARGEST_ARRAY", 50 * 50 * 6)
    traits = np.random.default_rng(0).normal(size=(50, 6))
    couples = pd.DataFrame(traits, columns=list("abcxyz"))
    terms = [(his, hers) for his in "abc" for hers in "xyz"]
    with pytest.raises(InputError, match=r"too many terms.* the 9 .*at most 6 terms"):
        choo_siow(couples, terms, constant=False)
    assert len(estimates(choo_siow(couples, terms[:6], constant=False))) == 6
