import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.linalg import logm, sqrtm
from scipy.optimize import approx_fprime, linprog
from scipy.stats import f, kstest

from matchid import ConvergenceError, InferenceWarning, InputError, load_dataset, solve_assignment
from matchid.augmenting import best_matching, lowest_prices
from matchid.gaussian import Specification, indirect, note_calibration, note_specification
from matchid.gaussian.auxiliary import Observed, regress, unit_loads
from matchid.gaussian.markets import finite_outcomes
from matchid.gaussian.model import Products, build
from matchid.montecarlo import replicate
from matchid.replication.gaussian import OTHER_MODELS, estimation_trial, scorecard

SPEC, CALIBRATION = note_specification(2), note_calibration(2)
SMALL, THETA = OTHER_MODELS["one trait"]
# Among many correctly specified markets, the test of fit rejects a few.
MAY_WARN = pytest.mark.filterwarnings("ignore:The test of fit:matchid.InferenceWarning")


@pytest.fixture
def data():
    return SMALL.simulate(THETA, 100, market="finite")


def finite(spec, data, **arguments):
    return spec.estimate(data, market="finite", **{"workers": 1} | arguments)


def test_lowest_prices_solve_the_linear_programme():
    n = 7
    surplus = np.random.default_rng(0).normal(size=(n, n))
    partner, payoffs, prices = best_matching(surplus, np.zeros(n), False)
    # No row prefers another column: p[own] - p[other] <= surplus[own] - surplus[other].
    bids = (np.eye(n)[partner, None] - np.eye(n)).reshape(-1, n)
    gains = (surplus[range(n), partner][:, None] - surplus).ravel()
    lowest = lowest_prices(surplus, payoffs, prices, np.argsort(partner))
    np.testing.assert_allclose(lowest, linprog(np.ones(n), bids, gains).x, atol=1e-9)


@pytest.mark.parametrize("d", [2, 3, 4])
def test_simulated_markets_are_those_of_solve_assignment(d):
    rng = np.random.default_rng(d)
    valuations, (sellers, buyers) = rng.normal(size=(3, 2, d, d)), rng.normal(size=(2, 3, d, 40))
    outcomes = finite_outcomes(valuations, sellers, buyers)
    for (own, other), x, y, partners, prices in zip(
        valuations, sellers, buyers, *outcomes, strict=True
    ):
        total = own + other
        v, u = (((sqrtm(a @ a.T) @ z) * z).sum(axis=0) / 2 for a, z in ((total, x), (total.T, y)))
        game = solve_assignment(y.T @ total.T @ x - v - u[:, None], False, "midpoint")
        matched = y[:, np.argsort(game.pairs[:, 1])]
        np.testing.assert_array_equal(partners, matched)
        assert np.ptp(prices - game.seller_payoffs - v + (x * (own @ matched)).sum(axis=0)) < 1e-8


def test_the_statistics_are_two_weighted_regressions():
    x, y, (p, _) = np.random.default_rng(0).normal(size=(3, 2, 80))
    (matching,), (curvature,), (leftover,) = regress(x, y[None], p[None, None])
    root = np.exp(-(x**2 + y**2).sum(axis=0) / 16)[:, None]

    def fit(columns, values):
        design = np.column_stack([*columns, np.ones(80)])
        slopes = np.linalg.lstsq(design * root, values * root)[0]
        residuals = values - design @ slopes
        return slopes, residuals, np.cov(residuals.T, aweights=root[:, 0] ** 2, ddof=0)

    slopes, residuals, covariance = fit(x, y.T)
    np.testing.assert_allclose(matching, [*slopes[:2].flat, *logm(covariance)[np.triu_indices(2)]])
    z = [*x, *np.linalg.solve(sqrtm(covariance), residuals.T)]
    slopes, _, variance = fit([z[i] * z[j] for i in range(4) for j in range(i, 4)] + z, p[:, None])
    np.testing.assert_allclose([*curvature.flat, leftover.item()], [*slopes[:10, 0], variance])


def test_a_round_has_the_right_covariance_and_size_in_a_linear_model():
    # So few markets that every allowance for the estimated weights matters.
    rng, (count, q) = np.random.default_rng(0), (12, 3)
    slopes, root = np.split(rng.normal(size=(1 + q, q)), [1])
    squares, variances, p_values = [], [], []
    for _ in range(1500):
        draws = 100 * rng.normal(size=(count, 1))
        offsets, statistics = (
            draws - draws.mean(),
            draws @ slopes + rng.normal(size=(count, q)) @ root,
        )
        target = rng.normal(size=q) @ root
        step, *moved = (
            indirect.regress_round(offsets, statistics, target + shift) for shift in (0, *root)
        )
        # The step is linear in the target, so the noise in that can be averaged out exactly.
        loads = np.array([each.change - step.change for each in moved])[:, 0]
        at_zero = draws.mean() + step.change[0] - np.linalg.solve(root.T, target) @ loads
        squares.append(at_zero**2 + loads @ loads)
        variances.append(1 / step.precision.item())
        p_values.append(step.p_value)
    assert np.mean(variances) == pytest.approx(np.mean(squares), rel=0.04)
    assert kstest(p_values, "uniform").pvalue > 0.01


def test_a_rounds_p_value_is_that_of_hotellings_test_computed_by_least_squares():
    # Only the first statistic moves with the parameter, so the other three are the ones tested.
    offsets = np.arange(9.0)[:, None] - 4
    design = np.c_[np.ones(9), offsets]
    noise = np.linalg.qr(np.c_[design, np.random.default_rng(0).normal(size=(9, 4))])[0][:, 2:]
    target = np.array([3, 0.9, -1.2, 0.7])
    step = indirect.regress_round(offsets, offsets * [2, 0, 0, 0] + noise, target)
    assert step.change.item() == pytest.approx(3 / 2)

    # Hotelling's test is the F test that the statistics predict a dummy for the observed market.
    X = np.vstack([np.c_[design, noise[:, 1:]], [1, 3 / 2, *target[1:]]])
    is_observed = np.eye(10)[-1]
    restricted, full = (np.linalg.lstsq(X[:, :k], is_observed)[1].item() for k in (2, 5))
    df = len(X) - np.linalg.matrix_rank(X)
    assert step.p_value == pytest.approx(f.sf((restricted - full) / 3 / (full / df), 3, df))


def test_the_random_terms_in_prices_have_the_variance_that_is_missing():
    covariance = np.array([[0.3, -0.4], [-0.4, 0.9]])
    loads = unit_loads(covariance, 20, np.random.default_rng(0))
    np.testing.assert_allclose(np.diag(loads @ covariance @ loads.T), 1)


def test_the_bias_goes_and_the_intervals_cover():
    design = {"market": "finite", "n": 200, "methods": ["moments", "indirect"]}
    scores = scorecard(replicate(estimation_trial, 12, [design], workers=1), "method")
    direct, remedy = scores.loc["moments"], scores.loc["indirect"]
    assert direct["bias"] > 0.4 and direct["coverage"] < 0.75
    assert remedy["bias"] < 2.5 * remedy["bias_noise"] < 0.2 and remedy["refused"] == 0
    assert remedy["coverage"] == pytest.approx(0.95, abs=0.06)


@MAY_WARN
def test_standard_errors_allow_for_terms_in_the_hidden_traits():
    # Such terms are what non-zero means of the observed traits add to the price.
    scores, p_values = [], []
    for seed in range(80):
        data = SMALL.simulate(THETA, 100, market="finite", seed=seed, unobserved=True)
        fit = finite(SMALL, data.assign(p=data.p + 5 * data.eps - 5 * data.eta), seed=seed)
        scores.append((fit.coef["estimate"] - pd.Series(THETA)) / fit.coef["std_error"])
        p_values.append(fit.diagnostics["fit_p_value"])
    assert 0.75 < np.sqrt(np.mean(np.square(scores))) < 1.2
    assert np.mean(np.less(p_values, 0.05)) < 0.125 and 0.35 < np.median(p_values) < 0.65


def test_three_traits_on_each_side():
    spec, theta = OTHER_MODELS["three traits"]
    coef = finite(spec, spec.simulate(theta, 200, market="finite")).coef
    assert ((coef["estimate"] - pd.Series(theta)).abs() < 3.5 * coef["std_error"]).all()
    assert coef["std_error"].max() < 0.6


def test_workers_order_levels_units_and_polars_change_nothing(data):
    base = finite(SMALL, data).coef
    assert finite(SMALL, pl.from_pandas(data), workers=2).coef.equals(base)
    assert not finite(SMALL, data, seed=1).coef.equals(base)
    other = data.assign(p=data.p + 3 * data.x1 - data.y1) * [1e6, 1e-3, 1e5] + [7e6, -1, 1e9]
    scaled = finite(SMALL, other[::-1]).coef.mul([1e-2, 10, 1e-5], axis=0)
    assert ((scaled - base).abs().max(axis=1) < 0.7 * base["std_error"]).all()
    np.testing.assert_allclose(finite(SMALL, data[::-1] * [1, 1, 1e8]).coef, 1e8 * base, rtol=1e-5)


def test_the_covariance_follows_the_units_of_the_traits(data):
    base, scaled = (finite(SMALL, data * [1, size, 1]).cov for size in (1, 64))
    np.testing.assert_allclose(scaled * np.outer([64, 1, 1], [64, 1, 1]), base, rtol=1e-6)


def test_more_simulations_lengthen_the_last_round(data):
    summary = finite(SMALL, data, simulations=1000).summary()
    assert summary.facts["Simulated markets"] > 1000 and "indirect inference" in summary


def test_unknown_standard_deviations_are_estimated_as_products(data):
    products = finite(SMALL, data, simulations=2000).coef
    spec = Specification("a*x1*y1 + x1*eta", "eps*eta", sd_eps="s", sd_eta="t")
    coef = finite(spec, data, simulations=2000).coef
    ratios = coef.loc[["a", "t"]] / products.loc[["a", "b"]].to_numpy()
    assert ratios["estimate"].between(0.95, 1.05).all()
    assert ratios["std_error"].between(0.8, 1.25).all()
    b, c = products["estimate"][["b", "c"]]
    assert coef.loc["s", "estimate"] == pytest.approx(c / b, rel=0.05)


def test_the_covariance_follows_the_change_of_sign_and_of_parameters():
    spec = Specification("(a + b)*x1*y1 + b*x1*y1 + (5 - b)*x1*eta", "eps*eta", sd_eps="s")
    products = Products.of(spec._form)
    assert products.form.names == ("s", "a", "b")
    mirror = indirect._Mirror.of(build(products.form, None, None))
    centre, root = np.array([-2.0, 1, 7]), np.random.default_rng(0).normal(size=(3, 3))

    def reported(values):
        return indirect._factored(indirect.Solution(values, root @ root.T, 1), mirror, products)

    # Reversing eta takes b to 10 - b and moves a to keep a + 2b, which puts the largest a first.
    np.testing.assert_allclose(reported(centre).theta, [9, 3, 2])
    slopes = approx_fprime(centre, lambda values: reported(values).theta) @ root
    np.testing.assert_allclose(reported(centre).covariance, slopes @ slopes.T, rtol=1e-5)


def test_factoring_products_and_its_derivative():
    products = Products.of(Specification("a*x1*y1 + b*x1*eta", "-eps*eta", "s", "s")._form)
    assert products.form.names == ("s_s", "a", "b_s")
    values = np.array([4.0, -3, -1])
    theta, slopes = products.factor(values)
    np.testing.assert_allclose(theta, [-3, -0.5, 2])
    numerical = approx_fprime(values, lambda v: products.factor(v)[0])
    np.testing.assert_allclose(slopes, numerical, atol=1e-6)
    assert products.factor(-values) is None


def test_a_change_of_sign_that_shifts_and_mixes_the_parameters(data):
    # Reversing eta takes b to 10 - b, which is the image reported, and moves a with it.
    spec = Specification("(a + b)*x1*y1 + (5 - b)*x1*eta", "c*eps*eta")
    plain, mixed = (
        finite(SMALL, data, simulations=1000).coef,
        finite(spec, data, simulations=1000).coef,
    )
    a, b, c = plain["estimate"]
    images = pd.DataFrame([[a - 5 + b, 5 - b, c], [a - 5 - b, 5 + b, c]], columns=plain.index)
    assert ((mixed["estimate"] - images.iloc[0]).abs() < 0.5 * mixed["std_error"]).all()
    np.testing.assert_allclose(mixed["std_error"][1:], plain["std_error"][1:], rtol=0.25)


def test_the_rewrite_that_is_offered_works(data):
    spec = Specification("a*x1*y1 + 1.5*x1*eta", "0.25*eps*eta - 0*x1*y1 + a*eps*eta", sd_eta="t")
    with pytest.raises(InputError, match=r"spec.fix\(t=...\), or estimate the products") as refusal:
        finite(spec, data)
    rewritten = Specification(*re.findall(r"'([^']*\*[^']*)'", str(refusal.value)))
    assert rewritten.parameters == ["t", "a", "a_t"]
    same = rewritten.equilibrium({"t": 2, "a": 3, "a_t": 6})
    np.testing.assert_allclose(same.K, spec.equilibrium({"t": 2, "a": 3}).standardized().K)
    assert finite(rewritten, data).identified


@MAY_WARN
def test_a_distant_solution_gives_no_point_or_a_wide_interval():
    spec, calibration, summaries = note_specification(13), note_calibration(13), []
    calibration["theta"]["b31d"] = 3
    for seed in range(5):
        fit = finite(spec, spec.simulate(n=200, **calibration, market="finite", seed=seed))
        errors = fit.coef["estimate"] - pd.Series(calibration["theta"])
        assert not (errors.abs() > 3 * fit.coef["std_error"]).any()
        summaries.append(fit.summary())
    assert any("Two distant solutions both fit" in summary for summary in summaries)


@pytest.mark.parametrize("replication", [3, 13])
def test_markets_in_which_the_direct_estimate_is_wild(replication):
    design = {"market": "finite", "n": 200, "methods": ["moments", "indirect"], "model": 1}
    runs = replicate(estimation_trial, 1, [design], seed=1, workers=1, only=replication)
    worst = runs["error"].abs().groupby(runs["method"]).max()
    assert worst["indirect"] < 4 and worst["moments"] > 20


def toy_search(target, unexplained, drift=0):
    """A search on statistics that are the parameters plus noise, the first of them very noisy."""
    rng, model = np.random.default_rng(0), build(SMALL._form, None, None)

    def simulate(trials):
        noise = rng.normal(size=(len(trials), 6)) * [2, 0.1, 0.1, 1, 1, 0.05]
        statistics = np.c_[trials, np.zeros((len(trials), 2))] + noise[:, :5]
        return statistics + drift * (len(trials) > 100), np.exp(trials[:, 0] + noise[:, 5])

    observed = Observed(None, None, np.array([*target, 0, 0]), unexplained)
    start, mirror = np.array([2.0, 3, 2]), indirect._Mirror.of(model)
    return indirect._search(model, observed, start, mirror, simulate, 0, rng)


def test_simulated_prices_may_vary_less_than_the_real_ones_but_not_much_more():
    free, capped = (toy_search([6, 3, 2], np.exp(cap)) for cap in (50, 3))
    np.testing.assert_allclose(free.theta, [6, 3, 2], atol=0.5)
    np.testing.assert_allclose(np.diag(free.covariance) ** 0.5, [2, 0.1, 0.1], rtol=0.2)
    assert capped.theta[0] == pytest.approx(3 + 2 * 0.05, abs=0.05)


def test_a_long_round_that_moves_does_not_end_the_search():
    assert toy_search([2, 3, 2], np.exp(50), drift=1) is None


@pytest.mark.parametrize(
    ("spec", "spoil", "message"),
    [
        (Specification(SMALL.upstream, SMALL.downstream, "s"), lambda d: d, "not identify c, s"),
        (Specification("a*x1*y1", "c*eps*eta"), lambda d: d, "No term joins"),
        (SMALL, lambda d: SMALL.simulate(THETA, 100), "none of the mismatch"),
        (SMALL, lambda d: d.head(20), "at least 24"),
        (SMALL, lambda d: pd.concat([d] * 51), "at most 5,000"),
        (SPEC, lambda d: d.assign(x2=np.sin(d.index), y2=d.index % 2), "two or three values"),
    ],
)
def test_refusals(data, spec, spoil, message):
    with pytest.raises(InputError, match=message):
        finite(spec, spoil(data))


def test_a_search_that_has_not_settled_is_an_error(data, monkeypatch):
    monkeypatch.setattr(indirect, "_BUDGET", 0.5)
    with pytest.raises(ConvergenceError, match="did not settle"):
        finite(SMALL, data)


def test_restrictions_that_are_wrong_are_rejected():
    data = SPEC.simulate(n=200, **CALIBRATION, market="finite")
    fit = finite(SPEC.fix(b12u=0.5, b12d=-2), data)
    assert fit.diagnostics["fit_p_value"] < 0.01
    with pytest.warns(InferenceWarning, match="test of fit rejects"):
        fit.tidy()


@pytest.mark.parametrize("seed", range(3))
def test_the_executives_are_refused_or_flagged(seed):
    columns = {"x": ["ceoten", "age"], "y": ["lsales", "lmktval"], "p": "salary"}
    try:
        summary = finite(SPEC, load_dataset("ceosal2"), seed=seed, **columns).summary()
    except ConvergenceError as error:
        assert "did not settle" in str(error)
    else:
        assert "do not trust" in summary and "say little about" in summary


def test_a_good_fit_earns_no_caution_and_a_bar_counts_its_markets(data, monkeypatch, capsys):
    monkeypatch.setattr("matchid.parallel.PATIENCE", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.delenv("MATCHID_PROGRESS", raising=False)
    fit = finite(SMALL, data)
    assert "Simulated markets" in capsys.readouterr().err
    assert all(note.startswith("Reversing") for note in fit.summary().notes)
    np.testing.assert_allclose(
        fit.equilibrium.K, SMALL.equilibrium(fit.coef["estimate"], *data.var(ddof=0)[:2]).K
    )
    finite(SMALL, data, progress=False)
    assert not capsys.readouterr().err


def test_small_gaps_still_name_the_option():
    data = SMALL.simulate(THETA, 5000)
    fit = SMALL.estimate(data.assign(y1=data.y1 + 0.02 * np.sin(data.index)), bootstrap=0)
    assert fit.diagnostics["price_gap"] < 0.01 and 'market="finite"' in fit.summary()
