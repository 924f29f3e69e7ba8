"""The estimator, from a table to its result."""

import pickle
import subprocess
import sys
from math import comb, perm

import numpy as np
import pandas as pd
import pytest

from matchid.score import max_score
from matchid.score.maxscore import solve

# Other files test the warnings. Many of these fits violate an assumption on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::matchid.InferenceWarning")

TERMS = [("b0", "s0"), ("b1", "s1"), ("b2", "s2"), ("b3", "s3"), ("b4", "s4")]
TWO = TERMS[:2]
REGIMES = [(unmatched, price) for unmatched in (True, False) for price in ("price", None)]


def discrete(seed, matches, digits=0, offset=0):
    """Traits with three values, so that rows repeat, and one unmatched agent a side."""
    rng = np.random.default_rng(seed)
    columns = ["b0", "b1", "b2", "s0", "s1", "s2", "price"]
    values = (offset + rng.integers(1, 4, (matches + 2, 7)) / 10**digits).round(digits)
    data = pd.DataFrame(values, columns=columns)
    data.loc[0, ["b0", "b1", "b2", "price"]] = np.nan
    data.loc[1, ["s0", "s1", "s2", "price"]] = np.nan
    return data


def assert_same(fit, other, stretch=1.0):
    assert fit.score == other.score
    np.testing.assert_allclose(fit.coef, other.coef * stretch, rtol=1e-7, atol=1e-12)
    np.testing.assert_allclose(fit.bounds, other.bounds.mul(stretch, axis=0), rtol=1e-7)


def assert_matches_enumeration(oracle, data, terms, scale=1, **options):
    fit = max_score(data, terms, scale=scale, **options)
    planes = [
        ((-price, *gain) if scale == "free" else (scale * gain[0] - price, *gain[1:]), weight)
        for gain, price, weight in oracle.planes(data, terms, **options)
    ]
    score, bounds = oracle.maximum(planes, [(-10, 10)] * len(fit.coef))
    assert fit.exact
    assert fit.score == pytest.approx(score, abs=1e-9)
    np.testing.assert_allclose(fit.bounds, bounds, atol=1e-8)


@pytest.mark.parametrize(("unmatched", "transfer"), REGIMES)
def test_counts_are_those_of_table_1(simulate, unmatched, transfer):
    data = simulate(0) if unmatched else simulate(0).dropna()
    fit = max_score(data, TWO, constant=True, transfer=transfer, ir_weight=3)
    assert fit.n_inequalities == (perm if transfer else comb)(len(data), 2)
    assert fit.n_matches == len(data.dropna())
    assert fit.n_unmatched == len(data) - fit.n_matches


@pytest.mark.parametrize(("unmatched", "transfer"), REGIMES)
@pytest.mark.parametrize("market", [None, "town"])
def test_the_score_is_the_one_defined(simulate, oracle, unmatched, transfer, market):
    data = simulate(1, n=10).assign(town=lambda d: np.arange(len(d)) % 3)
    data = data if unmatched else data.dropna()
    terms = [*TWO, (None, "s0"), ("b1", None)]
    options = {"constant": True, "transfer": transfer, "market": market, "ir_weight": 2.5}
    fit = max_score(data, terms, method="evolution", steps=10, **options)
    planes = oracle.planes(data, terms, **options)
    assert list(fit.coef.index) == ["b1*s1", "s0", "b1", "constant"]
    assert fit.n_inequalities + fit.n_matches == len(planes)
    for point in np.random.default_rng(0).normal(size=(5, 4)) * [1, 1, 1, 8]:
        assert fit.score_at(point) == sum(w for gain, p, w in planes if gain @ [1, *point] >= p)


@pytest.mark.parametrize(("unmatched", "transfer"), REGIMES)
@pytest.mark.parametrize("digits", [0, 1])
def test_discrete_traits_match_enumeration(oracle, unmatched, transfer, digits):
    data = discrete(digits, 3 if unmatched else 5, digits)
    data = data if unmatched else data.dropna()
    assert_matches_enumeration(oracle, data, TWO, constant=True, transfer=transfer, ir_weight=0.3)
    assert_matches_enumeration(oracle, data, TWO, transfer=transfer, scale=-1)


def test_free_scale_and_three_coefficients_match_enumeration(oracle):
    data = discrete(2, 4).dropna()
    assert_matches_enumeration(oracle, data, TWO, scale="free", transfer="price", ir_weight=1)
    assert_matches_enumeration(oracle, data.head(3), TERMS[:3], scale="free", transfer="price")


@pytest.mark.parametrize("offset", [170, 1e9])
def test_small_differences_in_large_decimals_open_no_slivers(oracle, offset):
    for seed in range(5):
        data = discrete(seed, 12, digits=1, offset=offset).dropna()
        assert_matches_enumeration(oracle, data, TWO)
        assert_matches_enumeration(oracle, data.head(5), TERMS[:3])


def test_single_precision_decimals_give_the_same_fit():
    data = discrete(0, 30, digits=1, offset=12).dropna()
    assert_same(max_score(data.astype("float32"), TERMS[:3]), max_score(data, TERMS[:3]))


def test_prices_near_a_billion(simulate):
    data = simulate(0).dropna().round(2)
    options = {"transfer": "price", "scale": "free"}
    dear = data.assign(price=data.price + 1e9)
    assert_same(max_score(dear, TWO, **options), max_score(data, TWO, **options))


@pytest.mark.parametrize("factor", [1e-14, 1e-6, 1e6, 1e14])
def test_rescaling_a_trait_rescales_its_coefficient(simulate, factor):
    data = simulate(0, n=40, slopes=(1, 0.5, -0.5), cost=8)
    bounds = {"b1*s1": (-10, 10) if factor > 1 else (-1e16, 1e16)}
    rescaled = max_score(data.assign(b1=data.b1 * factor), TERMS[:3], bounds=bounds)
    assert_same(max_score(data, TERMS[:3]), rescaled, stretch=np.array([factor, 1]))


@pytest.mark.parametrize(("unmatched", "transfer"), REGIMES)
@pytest.mark.parametrize("n_terms", [1, 2, 3])
def test_no_random_point_beats_the_exact_score(simulate, unmatched, transfer, n_terms):
    rng = np.random.default_rng(n_terms)
    data = simulate(n_terms, slopes=(1, 0.5, -0.5), cost=8)
    data = data if unmatched else data.dropna()
    options = {"constant": True, "transfer": transfer, "ir_weight": 5}
    fit = max_score(data, TERMS[:n_terms], **options)
    near = fit.coef.to_numpy() + rng.normal(size=(500, n_terms)) * np.logspace(-4, 1, 500)[:, None]
    points = np.vstack([near.clip(-10, 10), rng.uniform(-10, 10, (200, n_terms))])
    scores = fit.score_at(points)

    assert scores.max() <= fit.score == fit.score_at(fit.coef)
    winners = points[scores == fit.score]
    assert (winners >= fit.bounds.lower.to_numpy()).all()
    assert (winners <= fit.bounds.upper.to_numpy()).all()
    assert max_score(data, TERMS[:n_terms], method="evolution", **options).score <= fit.score


@pytest.mark.parametrize("seed", range(6))
def test_row_order_and_market_labels_change_nothing(simulate, seed):
    data = discrete(seed, 20) if seed % 2 else simulate(seed)
    data["town"] = np.arange(len(data)) % 2
    options = {"constant": True, "market": "town", "ir_weight": 1}
    shuffled = data.sample(frac=1, random_state=seed)
    shuffled = shuffled.assign(town=shuffled.town.map({0: "z", 1: "a"})).set_axis([7] * len(data))
    assert_same(max_score(shuffled, TWO, **options), max_score(data, TWO, **options))


def test_without_noise_the_truth_satisfies_everything(simulate):
    data = simulate(0, n=60, noise=0)
    options = {"constant": True, "transfer": "price", "bounds": (-20, 20)}
    fit = max_score(data, TWO, scale="free", **options)
    assert fit.score_at([1, 0.5, -12]) == fit.n_inequalities
    np.testing.assert_allclose(fit.coef, [1, 0.5, -12], rtol=0.02)


def test_result_2_says_what_bounds_a_cost(simulate):
    data = simulate(0, n=60)

    def ends(table, **options):
        fit = max_score(table, TWO, constant=True, bounds=(-50, 50), **options)
        return (fit.bounds.loc["constant"].abs() < 50).tolist()

    assert ends(data.dropna()) == ends(data.dropna(), transfer="price") == [False, False]
    assert ends(data.dropna(), ir_weight=100) == [True, False]
    assert ends(data) == [False, True]
    assert ends(data, ir_weight=100) == ends(data, transfer="price") == [True, True]


def test_many_coefficients_go_to_evolution(simulate):
    slopes = (1, 0.5, -0.5, 1, 0.25)
    data = simulate(0, n=50, slopes=slopes, cost=0, noise=0)
    fit = max_score(data, TERMS, constant=True)
    assert not fit.exact
    assert fit.score == fit.n_inequalities
    assert pd.Series([*slopes[1:], 0], fit.coef.index).between(*fit.bounds.T.to_numpy()).all()
    assert fit.at_edge.tolist() == [False] * 4 + [True]
    assert fit.coef.between(fit.bounds.lower, fit.bounds.upper).all()


def test_evolution_finds_the_bounds_of_a_single_cell(simulate):
    data = simulate(0, n=30, slopes=(1, 0.5, -0.5), cost=0, noise=0)
    exact, evolved = (max_score(data, TERMS[:3], method=m) for m in ("exact", "evolution"))
    np.testing.assert_allclose(evolved.bounds, exact.bounds, rtol=1e-6)


def test_the_notes_budget_is_seeded_and_falls_short(simulate):
    data, options = simulate(0, n=100), {"constant": True, "ir_weight": 100, "bounds": (-80, 80)}
    first, again, other = (
        max_score(data, TWO, method="evolution", steps=400, seed=seed, **options)
        for seed in (0, 0, 1)
    )
    assert first.coef.equals(again.coef)
    assert not first.coef.equals(other.coef)
    assert first.score < max_score(data, TWO, **options).score


def test_auto_says_so_when_it_gives_up_on_the_exact_search(simulate, monkeypatch):
    monkeypatch.setattr(solve, "AUTO_EFFORT", 1000)
    assert not max_score(simulate(0), TWO, constant=True).exact
    assert max_score(simulate(0), TWO, constant=True, method="exact").exact


@pytest.mark.parametrize("transfer", ["price", None])
def test_a_sample_draws_distinct_inequalities_within_markets(simulate, transfer):
    data = simulate(0, n=30, cost=0).assign(town=lambda d: np.arange(len(d)) % 3)
    options = {"transfer": transfer, "market": "town"}
    full = max_score(data, TWO, **options)
    almost = max_score(data, TWO, sample=full.n_inequalities - 1, **options)
    points = np.linspace(-5, 5, 200)[:, None]
    assert set(full.score_at(points) - almost.score_at(points)) <= {0, 1}
    assert_same(max_score(data, TWO, sample=10**9, **options), full)

    first, again, other = (
        max_score(data, TWO, sample=50, seed=seed, **options).score_at(points) for seed in (0, 0, 1)
    )
    assert (first == again).all() and (first != other).any()


def test_sixty_thousand_markets():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 60_000, 2, 2))
    swap = (x[:, 0] - x[:, 1]) * (y[:, 0] - y[:, 1]) @ [1, 0.5] < 0
    y[swap] = y[swap, ::-1]
    data = pd.DataFrame(np.c_[x.reshape(-1, 2), y.reshape(-1, 2)], columns=["b0", "b1", "s0", "s1"])
    fit = max_score(data.assign(town=np.arange(120_000) // 2), TWO, market="town")
    assert fit.score == fit.n_inequalities == fit.n_markets == 60_000
    assert fit.coef.iloc[0] == pytest.approx(0.5, abs=1e-3)


def test_the_table_is_left_alone_and_the_fit_stands_alone(simulate):
    data = simulate(0)
    before = data.copy()
    fit = max_score(data, TWO, transfer="price")
    pd.testing.assert_frame_equal(data, before)
    interval, coef = fit.conf_int(subsamples=10), fit.coef
    data.iloc[:] = coef.iloc[:] = 0.0
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).conf_int(subsamples=10), interval)


def test_importing_loads_no_compiler_and_no_plots():
    code = "import sys, matchid.score; sys.exit(bool({'numba', 'matplotlib'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
