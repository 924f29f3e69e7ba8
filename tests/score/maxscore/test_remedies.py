"""Each of maximum score's warnings is true, and ends when its remedy is followed."""

import pickle
import re
import warnings

import maketables
import numpy as np
import pandas as pd
import pytest

from matchid import (
    InferenceWarning,
    InputError,
    choo_siow,
    distance,
    load_dataset,
    max_score,
    pair_term,
    same,
    simulated_moments,
    solve_assignment,
)
from matchid.replication.costs import simulate_market
from matchid.score.maxscore import solve

TERMS = [("b0", "s0"), ("b1", "s1")]
COST = {"constant": True, "ir_weight": 100, "bounds": (-40, 40)}
BIASED = "The slopes may be biased"
BOXED = "is set by the search box"


def said(fit, subsamples=40, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit.tidy(subsamples=subsamples, **options)
    return " ".join(str(each.message) for each in caught)


@pytest.fixture(scope="module")
def deals():
    """Few deals cross a state's border, so many subsamples hold none that does."""
    rng = np.random.default_rng(0)
    buyers, sellers = (
        pd.DataFrame({"size": rng.normal(6, 1.4, 100), "state": rng.integers(8, size=100)})
        for _ in range(2)
    )
    home = np.equal.outer(buyers.state.to_numpy(), sellers.state.to_numpy())
    surplus = np.outer(buyers["size"], sellers["size"]) + 3 * home + 100
    b, s = solve_assignment(surplus + 1.5 * rng.normal(size=(100, 100))).pairs.T
    data = buyers.loc[b].add_suffix("_b").join(sellers.loc[s].add_suffix("_s").set_axis(b))
    return {"data": data, "terms": [("size_b", "size_s"), same("state_b", "state_s")]}


@pytest.fixture(scope="module")
def one_crossing(deals):
    """Two deals cross the same border, each way, and they alone bound the taste for home."""
    data = deals["data"].query("state_b == state_s").reset_index(drop=True)
    data.loc[0] = 9, 0, 9, 1
    data.loc[1] = 7, 1, 7, 0
    return deals | {"data": data}


@pytest.mark.parametrize(("model", "ir_weight"), [("UT", 0), ("U", 100), ("None", 100), ("T", 100)])
def test_slopes_without_a_constant_warn_until_either_remedy(model, ir_weight):
    arguments = simulate_market(150, 1, -2).arguments(model)
    assert BIASED in said(max_score(**arguments, ir_weight=ir_weight))
    mended = max_score(**arguments, ir_weight=ir_weight, constant=True, bounds=(-40, 40))
    assert "x1_b*x1_s" not in said(mended) and BIASED not in mended.summary()
    assert not said(max_score(**arguments | {"data": arguments["data"].dropna()}))


def test_an_omitted_cost_that_bends_the_slope_warns_and_is_not_blamed_on_the_sign(simulate):
    data = simulate(0, n=100, cost=20)
    bent = max_score(data, TERMS)
    assert bent.coef.iloc[0] < -2  # the truth is 0.5
    assert BIASED in said(bent) and "other sign" not in bent.summary()
    flipped = max_score(data, TERMS, scale=-1)
    assert "Fit again with scale=1" in said(flipped)
    mended = max_score(data, TERMS, constant=True, bounds=(-40, 40))
    assert BIASED not in said(mended) and mended.coef.iloc[0] == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("sample", [None, 2000])
def test_comparisons_with_being_alone_that_move_nothing_give_no_warning(simulate, sample):
    rich = simulate(0, n=100, cost=-5)
    assert not said(max_score(rich, TERMS, ir_weight=100, sample=sample))
    assert not said(max_score(**simulate_market(150, 1, -2).arguments("U"), sample=sample))


def test_the_fit_without_unmatched_comparisons_keeps_the_inequalities_without_a_constant(
    simulate, oracle
):
    data = simulate(0, n=10)
    for transfer in (None, "price"):
        options = {"transfer": transfer, "ir_weight": 3}
        apart = (
            max_score(data, TERMS, **options)._solution.without_unmatched_comparisons().inequalities
        )
        planes = oracle.planes(data, TERMS, constant=True, **options)
        for slope in (-4, 0.5, 3):
            held = [gain @ [1, slope, 0] >= price for gain, price, _ in planes if gain[-1] == 0]
            assert apart.score([slope]) == sum(held)


def test_an_interval_that_follows_the_box_warns_until_the_size_is_the_default(deals):
    fits = [max_score(**deals, bounds=(-limit, limit)) for limit in (10, 100, 1000)]
    assert all(BOXED in said(fit, size=22) for fit in fits)
    assert fits[-1].conf_int(subsamples=40, size=22).upper.iloc[0] > 100
    narrow, wide, wider = (fit.conf_int() for fit in fits)
    assert narrow.upper.iloc[0] < 10
    np.testing.assert_allclose([narrow, wide], [wider, wider], rtol=0.1)


def test_an_interval_that_rests_on_one_pair_of_matches_warns_in_any_box(one_crossing):
    for limit in (50, 5000):
        message = said(max_score(**one_crossing, bounds=(-limit, limit)))
        assert BOXED in message and "treat that end as infinite" in message


def stayers(seed, taste):
    """25 markets of 12, in which nearly every agent stays with last year's partner."""
    rng = np.random.default_rng(seed)
    markets = []
    for market in range(25):
        x, y = rng.normal(size=(2, 12))
        surplus = np.outer(x, y) + taste * np.eye(12) + rng.normal(size=(12, 12))
        b, s = solve_assignment(surplus, allow_unmatched=False).pairs.T
        markets.append(pd.DataFrame({"market": market, "x": x[b], "y": y[s], "old": b, "new": s}))
    return pd.concat(markets, ignore_index=True)


@pytest.mark.parametrize(("taste", "cause"), [(7, BOXED), (12, "upper edge")])
def test_an_end_does_not_move_with_the_opposite_limit_of_the_box(taste, cause):
    data = stayers(3, taste)
    ends = []
    for limit in 20, 500:
        stays, moves = (
            max_score(data, [("x", "y"), term], market="market", bounds=(-limit, limit))
            for term in (same("old", "new"), pair_term(np.not_equal, "old", "new"))
        )
        assert cause in said(stays) and said(moves)
        ends.append(stays.conf_int(subsamples=40).lower.item())
        ends.append(-moves.conf_int(subsamples=40).upper.item())
    np.testing.assert_allclose(ends, ends[0])
    assert 0 < ends[0] < min(taste, stays.bounds.lower.item())


def test_a_box_that_cuts_an_interval_short_warns_until_it_is_wider(simulate):
    data = simulate(0, n=60)
    lower, upper = max_score(data, TERMS).bounds.iloc[0]
    assert BOXED in said(max_score(data, TERMS, bounds=(lower - 0.01, upper + 0.01)))
    assert not said(max_score(data, TERMS))


def test_a_table_of_models_stops_at_a_warning_made_an_error(simulate, one_crossing):
    unidentified = max_score(simulate(0).dropna(), TERMS, constant=True)
    for fit in unidentified, max_score(**one_crossing, bounds=(-50, 50)):
        with pytest.raises(InferenceWarning):
            maketables.ETable([fit])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("options", [{}, {"sample": 500, "seed": 1}])
def test_either_wrong_sign_warns_until_it_is_changed(simulate, sign, options):
    data = simulate(0, n=60, cost=-5).assign(b0=lambda d: sign * d.b0)
    assert f"Fit again with scale={sign}," in said(max_score(data, TERMS, scale=-sign, **options))
    assert not said(max_score(data, TERMS, scale=sign, **options))


def test_a_search_that_stops_short_is_not_blamed_on_the_sign(simulate):
    data = simulate(0, n=60, slopes=(1, 2), cost=-5)
    for seed in range(5):
        short = max_score(data, TERMS, method="evolution", steps=1, bounds=(-1e4, 1e4), seed=seed)
        assert "other sign" not in short.summary()


@pytest.mark.parametrize("edges", ["both edges", "upper edge"])
def test_a_set_at_the_edge_warns_until_the_box_is_wider(simulate, edges):
    data = simulate(0, n=60)
    centre = max_score(data, TERMS).coef.iloc[0]
    bounds = (centre - 1e-9 if edges == "both edges" else -10, centre)
    message = said(max_score(data, TERMS, bounds=bounds))
    assert edges in message and "widen bounds=" in message
    assert not said(max_score(data, TERMS))


@pytest.mark.parametrize("sign", [1, -1])
def test_zeros_for_absent_partners_warn_whatever_the_sign(simulate, sign):
    filled = simulate(0, n=40).fillna(0)
    assert "singles are read as couples" in said(max_score(filled, TERMS, scale=sign))
    with pytest.warns(InferenceWarning) as caught:
        _ = max_score(filled, TERMS, scale=sign).coef
    assert "singles are read as couples" in str(caught[0].message)


def test_a_free_scale_is_not_asked_for_its_sign(simulate):
    fit = max_score(simulate(0).dropna(), TERMS, transfer="price", scale="free", bounds=(0, 0.7))
    assert "Widen bounds=" in said(fit) and "scale=" not in fit.summary()


def test_a_term_that_nothing_identifies_warns_until_it_is_dropped(simulate):
    data = simulate(0, n=100, cost=-5).assign(b2=lambda d: 2 * d.b1)
    assert "drop the term" in said(max_score(data, [*TERMS, ("b1", None)], bounds=(-1e3, 1e3)))
    assert "Drop one of the terms" in said(max_score(data, [*TERMS, ("b2", "s1")]))
    assert not said(max_score(data, TERMS))


def test_a_box_that_binds_warns_until_it_is_wider(simulate):
    data = simulate(0, n=60)
    assert "depend on the search box" in said(max_score(data, TERMS, **COST | {"bounds": (-5, 5)}))
    assert "depend on the search box" not in said(max_score(data, TERMS, **COST))


def test_a_constants_warnings_name_simulated_moments_and_never_choo_siow(simulate):
    market = simulate(0, n=60)
    fit = max_score(market, TERMS, **COST)
    assert "estimate the constant with matchid.simulated_moments" in said(fit)
    moments = simulated_moments(market, TERMS, draws=20)
    moments.tidy()
    for each in fit, moments:
        assert "a matching cost only if" in " ".join(each.summary().notes)
    survey = load_dataset("vietnam").eval("man_age = man_age - 27")
    survey = survey.eval("woman_age = woman_age - 25")
    terms = [distance("man_age", "woman_age"), ("man_age", None), (None, "woman_age")]
    fit = max_score(survey, terms, scale=-1, market="commune", **COST)
    notes = " ".join(fit.summary().notes)
    assert "moves with ir_weight" in notes and "choo_siow" not in notes
    assert "It is not a cost" in " ".join(choo_siow(survey, terms).summary().notes)


def test_a_constant_that_sets_the_scale_biases_the_other_intervals(simulate):
    data = simulate(0, n=60).assign(one=lambda d: 0 * d.b0 + 1)
    fit = max_score(data, [("one", None), *TERMS], scale=-12, ir_weight=100)
    assert "The interval for 'b0*s0' and 'b1*s1' leaves out a bias" in fit.summary()


@pytest.mark.parametrize("sample", [None, 300])
def test_a_function_that_changes_after_the_fit_is_refused_until_it_is_restored(simulate, sample):
    units = [1]
    terms = [TERMS[0], pair_term(lambda b, s: b * s / units[0], "b1", "s1", name="b1*s1")]
    data = simulate(0, n=40, cost=0)
    fit = max_score(data, terms, sample=sample, seed=3)
    units[0] = 10
    for call in fit.conf_int, fit.summary, fit.plot, lambda: maketables.ETable([fit]):
        with pytest.raises(InputError, match=r"other values than when.*'b1\*s1'"):
            call()
    units[0] = 1
    product = max_score(data, TERMS, sample=sample, seed=3)
    np.testing.assert_allclose(fit.conf_int(subsamples=20), product.conf_int(subsamples=20))


def test_a_fit_with_a_lambda_is_saved_with_its_intervals_and_its_warnings(simulate):
    power = 2
    terms = [TERMS[0], pair_term(lambda b, s: (b - s) ** power, "b1", "s1")]
    fit = max_score(simulate(0, n=40), terms, **COST)
    before = said(fit)
    loaded = pickle.loads(pickle.dumps(fit))
    assert said(loaded) == before != ""
    pd.testing.assert_frame_equal(loaded.tidy(subsamples=40), fit.tidy(subsamples=40))


def test_a_summary_checks_a_large_fit_on_a_part_of_its_inequalities(simulate, monkeypatch):
    def spy(*arguments, **options):
        built.append(original(*arguments, **options))
        return built[-1]

    fit, built, original = max_score(simulate(0, 400), TERMS, **COST), [], solve.build_inequalities
    monkeypatch.setattr(solve, "build_inequalities", spy)
    assert str(fit) == str(fit)
    assert fit.n_inequalities > 100_000 and [each.n_pairwise for each in built] == [50_000] * 3


@pytest.mark.parametrize("options", [{}, {"transfer": "price"}, {"method": "evolution"}, COST])
def test_a_first_term_of_the_wrong_sign_is_named_in_place_of_its_symptoms(simulate, options):
    data = simulate(0, n=40).assign(b0=lambda d: -d.b0, b1=lambda d: 1e4 * d.b1)
    wrong, right = (max_score(data, TERMS, scale=sign, **options) for sign in (2, -2))
    assert wrong.score < right.score
    assert "Fit again with scale=-2" in wrong.summary() and "widen" not in wrong.summary()
    assert "other sign" not in right.summary()


def test_a_summary_shows_no_set_and_no_estimate_that_tidy_withholds(simulate):
    fit = max_score(simulate(0, n=60), TERMS, constant=True, bounds=(-30, 30))
    summary = fit.summary()
    with pytest.warns(InferenceWarning):
        estimates = fit.tidy(subsamples=10).estimate
    assert estimates.isna().tolist() == [False, True]
    assert all(table.estimate.equals(estimates) for table in summary.tables.values())
    assert re.search(r"estimate bounded\nb1\*s1 +[\d.]+ +yes\nconstant +no\n", str(summary))
