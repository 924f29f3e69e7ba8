"""The simulated markets and the experiments of the note on matching costs."""

from warnings import catch_warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import linprog

import matchid
from matchid.replication import costs
from matchid.replication.costs.market import SHOCKS


def all_surpluses(market):
    """f for every buyer and seller: the matches on the diagonal first, then the unmatched."""
    buyers, sellers = (side[~np.isnan(side[:, 0])] for side in (market.buyers, market.sellers))
    return (buyers * [1, *market.truth]) @ sellers.T


def cells(query):
    return costs.note_cells().query(query)


@pytest.mark.parametrize("case", [1, 2])
def test_matching_solves_the_notes_linear_programme(case):
    n = 12
    market = costs.simulate_market(n, case, -2, noise=0, seed=3)
    surplus, matches = all_surpluses(market), len(market.prices)
    once = np.vstack([np.kron(np.eye(n), np.ones(n)), np.kron(np.ones(n), np.eye(n))])
    best = linprog(-surplus.ravel(), A_ub=once, b_ub=np.ones(2 * n))
    assert 0 < matches < n
    assert market.n_unmatched == n - matches
    assert np.diag(surplus)[:matches].sum() == pytest.approx(-best.fun)


def test_traits_have_the_notes_moments():
    draws = [costs.simulate_market(100, 1, 1, seed=seed) for seed in range(50)]
    traits = np.vstack([side for market in draws for side in (market.buyers, market.sellers)])
    traits = traits[~np.isnan(traits[:, 0])]
    assert traits.mean(axis=0) == pytest.approx([3, 3, 3], abs=0.04)
    expected = [[1, 0.25, 0.25], [0.25, 1, 0.25], [0.25, 0.25, 1]]
    np.testing.assert_allclose(np.cov(traits.T), expected, atol=0.05)


@pytest.mark.parametrize("model", costs.MODELS)
@pytest.mark.parametrize("case", [1, 2])
def test_without_noise_the_truth_satisfies_every_inequality(case, model):
    market = costs.simulate_market(15, case, -2, noise=0, prices="midpoint", seed=1)
    fit = matchid.max_score(**market.arguments(model), ir_weight=1)
    assert fit.n_unmatched == (2 * market.n_unmatched if "U" in model else 0)
    assert fit.score_at(market.truth) == fit.n_inequalities + fit.n_matches


def test_shocks_belong_to_the_matches():
    market = costs.simulate_market(40, 2, -2, prices="seller-optimal", seed=2)
    produced = np.diag(all_surpluses(market))[: len(market.prices)] + market.shocks
    # No buyer makes a loss, though some seem to if their shocks are left out.
    assert (produced - market.prices).min() > -1e-9
    assert (produced - market.shocks - market.prices).min() < 0


def test_agent_shocks_leave_the_sorting_of_a_full_market_alone():
    def rows(**options):
        return costs.simulate_market(30, 1, 1, seed=4, **options).sellers

    np.testing.assert_array_equal(rows(shocks="agent"), rows(noise=0))
    assert not np.array_equal(rows(shocks="pair"), rows(noise=0))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"case": 3}, "case"), ({"n": 0}, "n=0"), ({"shocks": "pairs"}, "pair")],
)
def test_bad_design_is_refused(options, message):
    with pytest.raises(matchid.InputError, match=message):
        costs.simulate_market(**{"n": 5, "case": 1, "beta2": 0} | options)


def test_designs_cover_every_printed_cell():
    printed = matchid.load_dataset("otani2024_tables").dropna(subset="model")
    printed = printed.fillna({"ir_weight": 0}).astype({"ir_weight": int})
    designs = costs.note_cells()
    assert len(designs) == 9 * 5 * 5 * 4 + 21 * 5
    assert len(printed.merge(designs)) == len(printed)


def test_a_design_gives_the_same_numbers_alone_as_in_company():
    company = costs.run_cells(cells("n == 10 and beta2 in [1, -2]"), replications=4, workers=1)
    query = "table == 9 and n == 10 and beta2 in [1, -2] and model == 'None'"
    for search in ("evolution", "exact"):
        alone = costs.run_cells(cells(query), [search], replications=4, workers=1)
        part = company.query(query + " and search == @search").reset_index(drop=True)
        pd.testing.assert_frame_equal(alone, part[alone.columns])


@pytest.mark.parametrize("case", [1, 2])
def test_runs_agree_with_the_public_estimator(case):
    designs = cells(f"case == {case} and n == 20 and beta2 == -2")
    runs = costs.run_cells(designs, replications=1, workers=1)
    rng = np.random.default_rng(np.random.SeedSequence(0, spawn_key=(0,)))
    market = costs.simulate_market(20, case, -2, seed=rng)
    for run in runs.itertuples():
        fit = matchid.max_score(**market.arguments(run.model), ir_weight=run.ir_weight)
        point = market.truth + np.array([run.beta1_error, run.beta2_error])
        with catch_warnings(action="ignore", category=matchid.InferenceWarning):
            assert fit.score_at(point) == run.score
            walls = (fit.bounds.iloc[1].abs() == 10).tolist()
        if run.search == "exact":
            assert [run.score, run.open_below, run.open_above] == [fit.score, *walls]


@pytest.mark.parametrize(("model", "ir_weight"), [("U", 100), ("T", 0)])
def test_the_map_shows_the_score_of_the_public_estimator(model, ir_weight):
    market = costs.simulate_market(40, 2, -2, seed=1)
    fit = matchid.max_score(**market.arguments(model), ir_weight=ir_weight)
    figure, ax = plt.subplots()
    filled = costs.plot_score(market, model, ir_weight, ((0, 1.2), (-3.5, 0)), ax)
    plt.close(figure)
    corners = np.vstack([path.vertices for path in ax.collections[-1].get_paths()])
    np.testing.assert_allclose(np.transpose([corners.min(0), corners.max(0)]), fit.bounds)
    for point in [0.1, -3.2], [1.1, -0.3], [0.9, -3.0]:
        band = np.searchsorted(filled.levels, fit.score - fit.score_at(point)) - 1
        assert filled.get_paths()[band].contains_point(point)


def test_evolution_never_beats_the_exact_search():
    runs = costs.run_cells(cells("table in [2, 5] and n == 20"), replications=3, workers=1)
    exact, evolution = (runs.loc[runs.search == s, "score"].values for s in ("exact", "evolution"))
    assert (exact >= evolution).all()
    assert (exact > evolution).any()


def test_with_nobody_matched_the_estimate_is_a_uniform_draw():
    design = pd.DataFrame([{"case": 2, "beta2": -50, "n": 3, "model": "None", "ir_weight": 1}])
    runs = costs.run_cells(design, ["exact"], replications=200, workers=1)
    assert (runs.unmatched == 3).all()
    assert runs[["open_below", "open_above"]].all(axis=None)
    assert runs.beta1_error.std() == pytest.approx(20 / np.sqrt(12), rel=0.15)


def test_coverage_counts_the_intervals_of_the_public_estimator():
    design = {"case": 2, "model": "UT", "ir_weight": 0, "markets": 12, "n": 10}
    found = costs.measure_coverage([design], replications=1, workers=1)

    rng = np.random.default_rng(np.random.SeedSequence(0, spawn_key=(0,)))
    markets = [costs.simulate_market(10, 2, -2, seed=rng) for _ in range(12)]
    data = pd.concat(market.table().assign(year=year) for year, market in enumerate(markets))
    fit = matchid.max_score(**markets[0].arguments("UT") | {"data": data}, market="year")
    with catch_warnings(action="ignore", category=matchid.InferenceWarning):
        interval = fit.conf_int(seed=int(rng.integers(2**32)))
    truth = np.array([0.5, -2])
    np.testing.assert_allclose(found.width, interval.upper - interval.lower)
    np.testing.assert_allclose(found.bias, interval.estimate - truth)
    covered = (interval.lower <= truth) & (truth <= interval.upper)
    assert found.coverage.tolist() == covered.tolist()


@pytest.mark.parametrize(
    ("shocks", "kurtosis", "within_rows"),
    [
        ("pair", 0, 1),
        ("logistic", 1.2, 1),
        ("uniform", -1.2, 1),
        ("agent", 0, 0.5),
        ("mixed", 0, 0.75),
    ],
)
def test_every_kind_of_shock_has_variance_one(shocks, kurtosis, within_rows):
    table = SHOCKS[shocks](np.random.default_rng(0), 1500)
    assert [table.var(), table.var(axis=1).mean()] == pytest.approx([1, within_rows], abs=0.06)
    assert stats.kurtosis(table.ravel()) == pytest.approx(kurtosis, abs=0.2)


def test_the_comparison_reports_the_public_estimators():
    design = {"n": 40, "assumed": "logistic", "observed": 0.9}
    runs = costs.compare_estimators([design], 2, check=True, workers=1)

    rng = np.random.default_rng(np.random.SeedSequence(0, spawn_key=(0,)))
    arguments = costs.simulate_market(40, 2, -2, seed=rng).arguments("U")
    data = arguments["data"][rng.random(len(arguments["data"])) < 0.9]
    seed = int(rng.integers(2**32))
    fit = matchid.simulated_moments(data, arguments["terms"][:2], seed=seed, shocks="logistic")
    score = matchid.max_score(data, arguments["terms"], ir_weight=100)
    with catch_warnings(action="ignore", category=matchid.InferenceWarning):
        rows = fit.tidy().loc["constant"] / 8, score.tidy(seed=seed).iloc[1]
    for run, row in zip(runs.itertuples(), rows, strict=False):
        assert [run.error, run.width] == pytest.approx([row.estimate + 2, row.upper - row.lower])
        assert run.covered == (row.lower <= -2 <= row.upper)
    assert runs.wald_covered[0] == (abs(runs.error[0]) < 1.96 * rows[0].std_error)
    assert runs.rejected[0] == (fit.check().p_value.min() <= 0.05)
    found = costs.performance(runs, ["n"]).iloc[0]
    assert [found.bias, found.covered] == [runs.error[::2].mean(), runs.covered[::2].mean()]


def test_the_shared_array_follows_the_slowest_model():
    # U works on 12, 11 and 15 rows, and None on 8, 9 and 5: 66 + 55 + 105 against 28 + 36 + 10.
    runs = pd.DataFrame(
        {"model": model, "replication": k, "unmatched": alone, "beta1_error": 10 * m + k}
        for k, alone in enumerate([2, 1, 5])
        for m, model in enumerate(costs.MODELS)
    ).assign(table=4, case=2, ir_weight=0, beta2=-1, n=10, search="evolution", beta2_error=0)
    shared = costs.share_array(runs[::-1]).sort_index().groupby("model").beta1_error.agg(list)
    assert shared["U"] == shared["UT"] == [20, 21, 22]
    assert shared["T"] == shared["None"] == [20, 31, 32]
    full = costs.share_array(runs.assign(unmatched=0))
    assert (full.beta1_error == 20 + full.replication).all()
    with pytest.raises(matchid.InputError, match="models U and None"):
        costs.share_array(runs.query("model != 'None'"))
