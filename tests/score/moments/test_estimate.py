"""Simulated moments, against probit, scipy's solver, enumeration and its own sampling error."""

import pickle
from itertools import permutations

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats
from scipy.optimize import brentq, fsolve, linear_sum_assignment, linprog

from matchid import ConvergenceError, InputError, load_dataset, solve_assignment
from matchid.replication.costs import simulate_market
from matchid.score import distance, same, simulated_moments
from matchid.score.moments import inference, newton, simulation

# Other files test the warnings. Many of these fits violate an assumption on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::matchid.InferenceWarning")

TERMS = [("b0", "s0"), ("b1", "s1")]
NOTE = [("x0_b", "x0_s"), ("x1_b", "x1_s")]
SHAPES = {"normal": stats.norm(), "logistic": stats.logistic(scale=np.sqrt(3) / np.pi)}


def as_table(buyers, sellers, surplus):
    i, j = solve_assignment(surplus).pairs.T
    matches = buyers.loc[i].reset_index(drop=True).join(sellers.loc[j].reset_index(drop=True))
    return pd.concat([matches, buyers.drop(i), sellers.drop(j)], ignore_index=True)


def lone_pairs(count, shape, sign=1):
    """Markets of one buyer and one seller, who match by a binary choice model."""
    rng = np.random.default_rng(1)
    x = np.c_[rng.normal(1, 1, count), np.ones(count)]
    met = x @ [sign, -sign] + 1.5 * SHAPES[shape].rvs(count, random_state=rng) > 0
    data = pd.DataFrame({"b0": x[:, 0], "s0": 1.0, "town": range(count)})
    alone = [data[~met].drop(columns=side) for side in ("b0", "s0")]
    return pd.concat([data[met], *alone]), x, met


def choice_intervals(x, met, shape, level):
    """The estimator and its score test in closed form, where the sums are those of x * met."""

    def parts(theta):
        chance = SHAPES[shape].cdf(x @ theta)
        inverse = np.linalg.inv(x.T * SHAPES[shape].pdf(x @ theta) @ x)
        spread = inverse @ (x.T * (chance * (1 - chance)) @ x) @ inverse
        return x.T @ (chance - met), inverse, spread

    def statistic(weights, base, free):
        (t,) = fsolve(lambda t: free @ parts(base + t * free)[0], theta @ free / (free @ free))
        gap, inverse, spread = parts(base + t * free)
        return abs(weights @ inverse @ gap) / np.sqrt(weights @ spread @ weights)

    theta = fsolve(lambda theta: parts(theta)[0], [0, 0])
    sign, sigma, critical = np.sign(theta[0]), 1 / abs(theta[0]), stats.norm.ppf((1 + level) / 2)
    tests = {
        "constant": lambda c: statistic(np.array([-c * sign, 1]), 0, np.array([sign, c])),
        "sigma": lambda s: statistic(np.array([1, 0]), np.array([sign / s, 0]), np.array([0, 1])),
    }
    estimates = theta[1] * sigma, sigma
    slopes = np.array([[-estimates[0] * sign, 1], [-sigma * sign, 0]]) * sigma
    cov = slopes @ parts(theta)[2] @ slopes.T
    errors = np.sqrt(np.diag(cov))
    rows = [
        [value, error]
        + [brentq(lambda v, f=test: f(v) - critical, value, value + k * error) for k in (-3, 6)]
        for test, value, error in zip(tests.values(), estimates, errors, strict=True)
    ]
    return pd.DataFrame(rows, list(tests), ["estimate", "std_error", "lower", "upper"]), tests, cov


@pytest.mark.parametrize(("shape", "level", "sign"), [("normal", 0.95, 1), ("logistic", 0.7, -1)])
def test_lone_pairs_give_the_closed_form_of_binary_choice(shape, level, sign):
    data, x, met = lone_pairs(120, shape, sign)
    fit = simulated_moments(data, TERMS[:1], market="town", shocks=shape, draws=1200)
    expected, tests, cov = choice_intervals(x, met, shape, level)
    assert (fit.scale, fit.n_markets, fit.n_matches, fit.nobs) == (sign, 120, met.sum(), len(data))
    assert fit.n_unmatched == 2 * (~met).sum()
    found = fit.tidy(level)
    assert list(found) == list(expected)
    assert (abs(found.estimate - expected.estimate) < 0.1 * expected.std_error).all()
    np.testing.assert_allclose(found.std_error, expected.std_error, rtol=0.08)
    for end in ("lower", "upper"):
        reach = [table[end] - table.estimate for table in (found, expected)]
        np.testing.assert_allclose(*reach, rtol=0.12)
    shown = fit._coefficients(level)
    assert shown.statistic["constant"] == pytest.approx(-sign * tests["constant"](0), rel=0.08)
    assert shown.loc["sigma", ["statistic", "p_value"]].isna().all()
    assert (abs(fit.cov - cov) < 0.16 * np.outer(*[expected.std_error] * 2)).all(axis=None)
    np.testing.assert_allclose(np.diag(fit.cov), found.std_error**2)
    with fit._simulating() as simulate:  # far from the estimate, where the spread is another
        statistic, _ = inference.score_test(simulate, fit._point, fit._pairs.to_given[0], sign / 20)
    assert abs(statistic) == pytest.approx(tests["sigma"](20), rel=0.08)


def test_where_all_must_match_a_swap_is_a_probit_with_four_shocks(pairs_of_matches):
    fit = simulated_moments(pairs_of_matches(0, 1500), TERMS, False, "town", draws=20)
    assert (abs(fit.estimates - [0.5, 1 / np.sqrt(4)]) < 2.5 * fit.std_errors).all()
    assert (fit.std_errors < 0.07).all()


def test_a_buyer_who_must_match_takes_a_seller_however_bad_the_shocks():
    """Of two sellers, 60% of the buyers take the larger. Their shocks differ by sigma √2."""
    took = 1.0 * (np.arange(100) < 60)
    matches = pd.DataFrame({"b0": 1.0, "s0": took, "town": range(100)})
    data = pd.concat([matches, matches.assign(b0=np.nan, s0=1 - took)])
    fit = simulated_moments(data, TERMS[:1], False, "town", draws=2000)
    assert fit.estimates["sigma"] == pytest.approx(1 / stats.norm.ppf(0.6) / np.sqrt(2), rel=0.04)
    with fit._simulating() as simulate:
        alone = simulate(fit._point.theta, slice(20), extra=lambda pairs: pairs < 0).extras
    assert not alone.any()


def test_the_errors_allow_for_the_simulation():
    """With few draws, estimates scatter over seeds, and the errors and intervals grow to match."""
    data, x, met = lone_pairs(150, "normal")
    expected = choice_intervals(x, met, "normal", 0.95)[0].loc["constant"]
    fits = [simulated_moments(data, TERMS[:1], True, "town", seed, draws=20) for seed in range(20)]
    scatter = np.std([fit.estimates["constant"] for fit in fits]) / expected.std_error
    assert scatter == pytest.approx(1 / np.sqrt(20), rel=0.4)
    point = fits[0]._point
    own = np.linalg.solve(point.hessian, np.cov(point.draws.gaps.T)) @ np.linalg.inv(point.hessian)
    assert point.spread(np.array([1, 0])) ** 2 == pytest.approx(own[0, 0] * 21 / 20)
    table = fits[0].summary().tables["Coefficients, with score tests of zero and 95% intervals"]
    assert table.p_value.iloc[0] == pytest.approx(2 * stats.t.sf(abs(table.statistic.iloc[0]), 19))


@pytest.mark.parametrize("shape", SHAPES)
def test_shocks_are_independent_and_of_their_shape(shape):
    table, shocks = simulation.shock_table(shape), np.empty((2, 2_000_000))
    keys = np.random.SeedSequence(0).generate_state(2, np.uint64)
    for key, out in zip(keys, shocks, strict=True):
        simulation.add_shocks(np.zeros(len(out)), table, key, 0, out)
    first, second = shocks
    assert stats.kstest(first[:200_000], SHAPES[shape].cdf).pvalue > 0.01
    assert first.var() == pytest.approx(1, abs=0.005)
    assert 10 < (shocks > SHAPES[shape].isf(2**-17)).sum() < 55  # beyond the coarse bins
    for other in (second, np.roll(first, 1), np.roll(first, 300)):
        assert abs(np.corrcoef(first, other)[0, 1]) < 0.003


@pytest.mark.parametrize("cost", [2, -30], ids=["some unmatched", "shorter side all matched"])
def test_at_the_estimate_scipys_markets_have_the_observed_sums(cost):
    rng, markets, tables = np.random.default_rng(0), [], []
    for town, sizes in enumerate([(25, 40), (30, 20), (15, 15)]):
        b, s = (
            pd.DataFrame(np.c_[rng.normal(1, 1, (n, 2)), rng.integers(3, size=n)]).add_prefix(side)
            for n, side in zip(sizes, "bs", strict=True)
        )
        x, y = b.to_numpy().T[:, :, None], s.to_numpy().T[:, None]
        terms = np.dstack([x[0] * y[0], abs(x[1] - y[1]), x[2] == y[2], np.ones(sizes)])
        markets.append(terms)
        surplus = terms @ [1, -1, 1, -cost] + rng.normal(size=sizes)
        tables.append(as_table(b, s, surplus).assign(town=town))
    data = pd.concat([*tables, tables[0].tail(1).assign(town=9)]).sample(frac=1, random_state=0)
    terms = [("b0", "s0"), distance("b1", "s1"), same("b2", "s2")]
    fit = simulated_moments(data, terms, market="town", draws=400)
    *beta, sigma = fit.estimates.fillna(1000)

    sums = np.zeros((400, 4))
    for total in sums:
        for terms in markets:
            surplus = terms @ [1, *beta] + sigma * rng.normal(size=terms.shape[:2])
            i, j = linear_sum_assignment(np.maximum(surplus, 0), maximize=True)
            total += terms[i, j][surplus[i, j] > 0].sum(axis=0)
    m = data.dropna()
    observed = [m.b0 @ m.s0, abs(m.b1 - m.s1).sum(), (m.b2 == m.s2).sum(), len(m)]
    assert (abs(sums.mean(axis=0) - observed) <= 0.25 * sums.std(axis=0)).all()
    assert fit.n_markets == 3 and np.isnan(fit.estimates["constant"]) == (cost < 0)


@pytest.fixture(scope="module")
def fits():
    tables = (simulate_market(40, 2, -2, seed=seed).table("U") for seed in range(60))
    return [simulated_moments(data, NOTE, seed=seed, draws=40) for seed, data in enumerate(tables)]


def test_in_the_notes_markets_there_is_no_bias_and_intervals_cover(fits):
    tables = np.array([fit.conf_int(0.8, coefs=["constant"]).iloc[0] for fit in fits])
    estimates, lower, upper = tables.T
    assert abs(estimates.mean() + 16) < 3 * stats.sem(estimates)
    assert 0.68 < np.mean((lower < -16) & (upper > -16)) < 0.92


def test_a_p_value_is_below_5_percent_just_when_the_interval_leaves_out_zero(simulate, monkeypatch):
    def table(seed):
        data = simulate(seed, n=25, slopes=(1, 0.2), cost=9)
        return simulated_moments(data, TERMS, draws=20)._coefficients(0.95).iloc[0]

    rows = pd.DataFrame(map(table, range(12))).dropna()
    assert 2 < (rows.p_value < 0.05).sum() < len(rows) - 2
    assert (rows.p_value < 0.05).equals(rows.lower * rows.upper > 0)

    fit = simulated_moments(simulate(0, n=40), TERMS, draws=20)
    estimate, lower, _ = fit.conf_int().iloc[0]
    monkeypatch.setattr(inference, "score_test", lambda *_: (0.0, None))  # a search gone astray
    statistic = fit._coefficients(0.95).statistic.iloc[0]
    assert lower > 0 and statistic == pytest.approx(2.093 * estimate / (estimate - lower), 1e-3)


def test_one_term_has_an_interval():
    couples = load_dataset("cps91")
    for seed in range(5):
        rows = couples.sample(60, random_state=seed)
        table = simulated_moments(rows, [("huseduc", "educ")], draws=20).tidy()
        assert 0 < table.lower["sigma"] < table.estimate["sigma"] < table.upper["sigma"]


def test_a_first_coefficient_of_exactly_zero_is_refused():
    data = pd.DataFrame({"b0": [0, 1, 0, 1] * 5, "s0": [0, 0, 1, 1] * 5})
    refused = 0
    for seed in range(20):
        try:
            assert np.isfinite(simulated_moments(data, TERMS[:1], False, seed=seed).estimates).all()
        except InputError as error:
            refused += "'b0*s0' is zero" in str(error)
    assert refused


def test_the_estimates_are_drawn_each_on_its_own_scale(simulate):
    data = simulate(0, n=40).rename(columns={"b1": "$b^", "s1": "$s_"})
    fit = simulated_moments(data, [TERMS[0], ("$b^", "$s_")], draws=20)
    ax, table = fit.plot(kind="intervals", level=0.8), fit.conf_int(0.8)
    ax.figure.canvas.draw()  # would fail if the names were parsed as mathematics
    scaled = table.div(table.abs().max(axis=1), axis=0)
    np.testing.assert_allclose(ax.lines[0].get_xdata(), scaled.estimate)
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    np.testing.assert_allclose(ends, scaled[["lower", "upper"]])
    with pytest.raises(InputError, match="Did you mean 'intervals'"):
        fit.plot(kind="interval")


def test_the_check_has_its_size_and_detects_agent_shocks(fits):
    p_values = np.array([fit.check().p_value.min() for fit in fits])
    assert stats.kstest(p_values, "uniform").pvalue > 0.02
    wrong = simulated_moments(simulate_market(100, 2, -2, shocks="agent").table("U"), NOTE)
    assert wrong.check().p_value.min() == 1 / 200
    assert "do not look like the simulated" in wrong.summary()
    nearest = np.where(p_values > 0.05, p_values, 1).argmin()
    assert "do not look" not in fits[nearest].summary()


@pytest.mark.parametrize(("shocks", "kinds"), [("agent", [0, 1, 2, 3]), ("pair", [0, 1, 3])])
def test_the_check_counts_the_inequalities_by_definition(shocks, kinds):
    data = simulate_market(60, 2, -2, noise=2, shocks=shocks).table("U")
    data = data.rename(columns={f"x{k}_{side}": f"{side}{k}" for k in (0, 1) for side in "bs"})
    fit = simulated_moments(data, TERMS)
    slope, constant, _ = fit.estimates
    f = np.outer(data.b0, data.s0) + slope * np.outer(data.b1, data.s1) + constant
    m, b, s = data.dropna().index, data.index[data.s0.isna()], data.index[data.b0.isna()]
    expected = [
        np.mean([f[i, j] + f[j, i] > f[i, i] + f[j, j] for i, j in permutations(m, 2)]),
        np.mean(
            [f[k, i] > f[i, i] for i in m for k in b] + [f[i, k] > f[i, i] for i in m for k in s]
        ),
        np.mean(f[np.ix_(b, s)] > 0),
        np.mean(f[m, m] < 0),
    ]
    table, simulated = fit.check(), fit._check[0].iloc[1:]
    np.testing.assert_allclose(table.observed, np.take(expected, kinds))
    swaps, row = simulated.iloc[:, 0], table.iloc[0]
    assert (swaps < row.lower).sum() == (swaps > row.upper).sum() == 5
    assert row.expected == pytest.approx(swaps.mean())
    drawn = fit.plot().lines[1].get_xdata()
    np.testing.assert_allclose(drawn, stats.zscore(fit._check[0], ddof=1)[0], rtol=1e-6)


def test_a_perfect_fit_is_refused_exactly_when_a_linear_programme_finds_one(simulate):
    verdicts = []
    for seed in range(40):
        data = simulate(seed, n=5, noise=3)
        if not 2 <= len(data.dropna()) < 5:
            continue
        b, s = data[["b0", "b1"]].dropna().to_numpy(), data[["s0", "s1"]].dropna().to_numpy()
        terms = np.dstack([b[:, None] * s, np.ones((5, 5))])
        kept = np.array(np.meshgrid(*[[0, 1]] * 5)).reshape(5, -1).T
        sums = np.vstack([kept @ terms[range(5), order] for order in permutations(range(5))])
        gaps = sums - terms[(*[range(len(data.dropna()))] * 2,)].sum(axis=0)
        perfect = linprog(gaps.sum(axis=0), gaps, np.zeros(len(gaps)), bounds=(-1, 1)).fun < -1e-6
        verdicts.append(perfect)
        if perfect:
            with pytest.raises(InputError, match="The fit is perfect"):
                simulated_moments(data, TERMS, draws=20)
        else:
            assert "Simulated moments" in simulated_moments(data, TERMS, draws=20).summary()
    assert 4 < sum(verdicts) < len(verdicts) - 4


def test_a_category_that_every_match_shares_is_named(simulate):
    data = simulate(0, n=40)
    group = np.arange(len(data)) % 2
    data = data.assign(b2=group + 0 * data.b0, s2=group + 0 * data.s0)
    with pytest.raises(InputError, match=r"perfect: with the coefficients \{same\(b2, s2\): 1"):
        simulated_moments(data, [*TERMS, same("b2", "s2")])


def test_with_nobody_unmatched_the_constant_has_no_estimate(simulate):
    data = simulate(0, n=40, cost=-5)
    fit = simulated_moments(data, [*TERMS, ("b0", None)])
    assert fit.coef.equals(fit.tidy(0.95))
    assert fit.coef.loc[["b0", "constant"], ["estimate", "std_error"]].isna().all(axis=None)
    assert fit.coef.loc["constant", ["lower", "upper"]].tolist() == [-np.inf, np.inf]
    assert "'b0' and 'constant' are not identified. Nobody" in fit.summary()
    expected = simulated_moments(data, TERMS, constant=False).estimates
    pd.testing.assert_series_equal(fit.estimates.dropna(), expected)


def test_a_first_term_that_may_not_matter_bounds_no_ratio(simulate):
    tables = (simulate(seed, n=30, slopes=(0, 1), cost=9) for seed in range(8))
    fits = [simulated_moments(data, TERMS, draws=40) for data in tables]
    unbounded = [fit for fit in fits if fit.coef.upper["sigma"] == np.inf]
    assert len(unbounded) >= 6
    for fit in unbounded:
        assert "'b0*s0' could be zero" in fit.summary()
        assert fit._coefficients(0.95).p_value.isna().all()
        assert np.isinf(fit.coef.upper).all() and np.isinf(fit.coef.lower).tolist() == [1, 1, 0]


def test_numbers_depend_on_the_seed_and_not_on_workers_or_units(simulate, monkeypatch):
    monkeypatch.setattr(simulation, "PAIRS_PER_TASK", 10_000)
    data = simulate(0, n=40)
    fit, threaded = (simulated_moments(data, TERMS, draws=30, workers=w) for w in (1, 3))
    threaded = pickle.loads(pickle.dumps(threaded))
    assert threaded.check().equals(fit.check()) and threaded.coef.equals(fit.coef)
    assert not simulated_moments(data, TERMS, seed=1, draws=30).estimates.equals(fit.estimates)
    rescaled = simulated_moments(pl.from_pandas(data.assign(b0=data.b0 * 1e9)), TERMS, draws=30)
    np.testing.assert_allclose(rescaled.coef, fit.coef * 1e9, rtol=1e-6)


def test_a_search_that_stops_short_gives_no_number(simulate, monkeypatch):
    monkeypatch.setattr(newton, "MAX_STEPS", 1)
    with pytest.raises(ConvergenceError, match="did not reach the observed"):
        simulated_moments(simulate(0, n=40), TERMS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": [*TERMS, ("twice", "s1")]}, r"'b1\*s1' and 'twice\*s1' are collinear"),
        ({"terms": [("zero", "s0"), *TERMS]}, "cannot set the scale"),
        ({"terms": [*TERMS, ("sigma", None)]}, "Rename that term"),
        ({"shocks": "logit"}, "Did you mean 'logistic'"),
        ({"draws": 5}, "at least 20"),
        ({"seed": -1}, "whole number"),
        ({"workers": 0}, "whole number"),
    ],
)
def test_a_bad_argument_is_explained(simulate, options, message):
    data = simulate(0).assign(twice=lambda d: 2 * d.b1, zero=lambda d: 0 * d.b1, sigma=1.0)
    with pytest.raises(InputError, match=message):
        simulated_moments(data, **{"terms": TERMS} | options)


def test_bad_interval_options(fits):
    with pytest.raises(InputError, match="between 0 and 1"):
        fits[0].tidy(95)
    with pytest.raises(InputError, match="Did you mean 'constant'"):
        fits[0].conf_int(coefs=["konstant"])


@pytest.mark.parametrize(("buyers", "sellers"), [(200_000, 200_000), (20_000, 5)])
def test_a_market_too_large_is_refused(buyers, sellers):
    data = pd.DataFrame({"b0": pd.Series(np.ones(buyers)), "s0": pd.Series(np.ones(sellers))})
    with pytest.raises(InputError, match=f"{buyers * sellers:,} possible pairs.*market="):
        simulated_moments(data, TERMS[:1])
