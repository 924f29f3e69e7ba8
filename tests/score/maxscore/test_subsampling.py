"""The intervals of maximum score: their level, their rates, and the weight in a subsample."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from matchid.score import distance, max_score
from matchid.score.maxscore import solve, subsampling

# Other files test the warnings. Many of these fits violate an assumption on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::matchid.InferenceWarning")

TERMS = [("b0", "s0"), ("b1", "s1")]


def inside_the_box(point, **more):
    active_bounds = np.zeros((1, 2), dtype=bool)
    unbounded = active_bounds.any(axis=1)
    extent = np.c_[point, point]
    return SimpleNamespace(
        point=point, extent=extent, active_bounds=active_bounds, unbounded=unbounded, **more
    )


@pytest.mark.parametrize(
    ("over", "rate", "level", "size"),
    [("matches", 1 / 2, 0.95, 20), ("matches", 1 / 2, 0.6, 150), ("markets", 1 / 3, 0.9, 10)],
)
def test_a_statistic_of_known_spread_gets_its_textbook_interval(
    pairs_of_matches, monkeypatch, over, rate, level, size
):
    data = pairs_of_matches(0, 100).assign(b1=lambda d: d.b1 - d.b1.mean())
    units = data.b1 if over == "matches" else data.groupby("town").b1.mean()

    def stretched_mean(problem, seed):
        """Over m units its standard deviation is theirs times m ** -rate."""
        return inside_the_box(problem.buyers[:, 1:].mean(axis=0) * size ** (1 / 2 - rate))

    problem = max_score(data, TERMS, market=None if over == "matches" else "town")._problem
    monkeypatch.setattr(subsampling, "solve", stretched_mean)
    whole = inside_the_box([0], problem=problem)
    half = subsampling.subsample(whole, level, 3000, size, over, 0).half_widths
    textbook = norm.ppf((1 + level) / 2) * units.std() * len(units) ** -rate
    assert half[0] == pytest.approx(textbook, rel=0.06)


def test_over_markets_the_width_is_the_sampling_error(pairs_of_matches):
    fits = [max_score(pairs_of_matches(seed, 4000), TERMS, market="town") for seed in range(100)]
    needed = np.median([abs(fit.coef.iloc[0] - 0.5) for fit in fits])
    intervals = pd.concat(fit.conf_int(0.5, subsamples=20) for fit in fits[:15])
    assert 1 < (intervals.upper - intervals.lower).mean() / 2 / needed < 2  # they err wide


@pytest.mark.parametrize("sample", [None, 2000])
@pytest.mark.parametrize("over", ["matches", "markets"])
def test_rationality_keeps_its_share_of_the_score(simulate, monkeypatch, over, sample):
    def balance(solution):
        weights, matches = solution.inequalities.weights, solution.inequalities.n_matches
        return weights[-matches:].sum() / weights[:-matches].sum()

    def spy(problem, seed):
        solved.append(original(problem, seed))
        return solved[-1]

    data = pd.concat(simulate(town, n=40).assign(town=town) for town in range(8))
    options = {"constant": True, "market": "town", "ir_weight": 30, "bounds": (-30, 30)}
    whole, fit = (max_score(data, TERMS, sample=s, **options) for s in (None, sample))
    solved, original = [], solve.solve
    monkeypatch.setattr(subsampling, "solve", spy)
    fit.conf_int(subsamples=10, over=over, size=2 if over == "markets" else fit.n_matches // 3)
    expected = 30 * whole.n_matches / whole.n_inequalities
    assert balance(fit._solution) == pytest.approx(expected)
    assert np.mean([balance(each) for each in solved]) == pytest.approx(expected, rel=0.15)
    assert all(each.inequalities.n_pairwise < fit.n_inequalities / 2 for each in solved)


def test_a_subsample_of_matches_takes_the_same_share_of_every_market(simulate, monkeypatch):
    def counts(problem):
        return np.bincount(problem.markets[problem.has_buyer & problem.has_seller], minlength=8)

    def spy(problem, seed):
        drawn.append(counts(problem))
        return inside_the_box([0])

    data = pd.concat(simulate(town, n=40).assign(town=town) for town in range(8))
    fit, drawn = max_score(data, TERMS, market="town"), []
    monkeypatch.setattr(subsampling, "solve", spy)
    fit.conf_int(subsamples=10, size=80)
    assert len(drawn) == 10
    assert np.abs(drawn - counts(fit._problem) * 80 / fit.n_matches).max() < 1


def test_the_finite_end_of_a_one_sided_interval_allows_for_sampling_error(simulate):
    # With no unmatched agents, only individual rationality bounds the constant, and from below.
    options = {"constant": True, "ir_weight": 1, "bounds": (-200, 200)}
    fits = [max_score(simulate(seed, n=50).dropna(), TERMS, **options) for seed in range(40)]
    intervals = pd.DataFrame([fit.conf_int(subsamples=40).loc["constant"] for fit in fits])
    assert np.isinf(intervals.upper).all() and (intervals.lower <= -12).mean() >= 0.9
    assert np.mean([fit.bounds.lower["constant"] <= -12 for fit in fits]) < 0.5


def test_tidy_gives_no_estimate_where_the_box_would(simulate):
    data = simulate(0, n=60)
    fit = max_score(data, TERMS, constant=True, bounds=(-30, 30))
    table = fit.tidy(0.8, subsamples=20)
    assert list(table) == ["estimate", "std_error", "lower", "upper"] and fit.nobs == len(data)
    assert table.estimate.iloc[0] == fit.coef.iloc[0]
    assert np.isnan(table.estimate["constant"]) and np.isfinite(fit.coef["constant"])
    ends = ["lower", "upper"]
    pd.testing.assert_frame_equal(table[ends], fit.conf_int(0.8, subsamples=20)[ends])
    assert "simulated_moments" in fit.summary()
    assert "simulated_moments" not in max_score(data, [TERMS[0], distance("b1", "s1")]).summary()
    ones = data.assign(b2=0 * data.b0 + 8, s2=0 * data.s0 + 1)
    assert "simulated_moments" in max_score(ones, [*TERMS, ("b2", "s2")]).summary()


def test_a_collinear_term_has_no_estimate_even_if_the_box_seems_to_bound_it(simulate):
    data = simulate(0, n=40).assign(b2=lambda d: 1000 * d.b1)
    fit = max_score(data, [*TERMS, ("b2", "s1")])
    assert not fit.at_edge["b2*s1"]
    table = fit.tidy(subsamples=10)
    assert table.estimate.isna().all() and np.isinf(table[["lower", "upper"]]).all(axis=None)
