import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.stats import norm

from matchid import InferenceWarning, InputError, load_dataset
from matchid.gaussian import Specification, method_one, note_calibration, note_specification

SPEC, CALIBRATION = note_specification(2), note_calibration(2)
TRUTH = pd.Series(CALIBRATION["theta"])
COV_X, COV_Y = np.array([[2, 0.6], [0.6, 1]]), np.array([[0.5, -0.4], [-0.4, 3]])
QUICK = {"moments": {"bootstrap": 20}, "sml": {"bootstrap": 5, "starts": 0, "simulations": 20}}


@pytest.fixture
def data():
    return SPEC.simulate(n=300, **CALIBRATION)


def exact_sample(spec, theta, cov_x, cov_y):
    """Matches whose traits have exactly the population's first two moments."""
    k, equilibrium = len(cov_x), spec.equilibrium(theta, cov_x, cov_y).standardized()
    draws = np.random.default_rng(0).normal(size=(200, k + 1))
    traits = np.linalg.qr(draws - draws.mean(axis=0))[0] * np.sqrt(200)
    traits[:, :k] = traits[:, :k] @ np.linalg.cholesky(cov_x).T
    prices = ((traits @ equilibrium.K) * traits).sum(axis=1) / 2
    names = [f"{side}{i + 1}" for side in "xy" for i in range(k)]
    columns = np.column_stack([traits[:, :k], traits @ equilibrium.T[:k].T, prices])
    return pd.DataFrame(columns, columns=[*names, "p"])


@pytest.mark.parametrize("number", range(1, 19))
def test_exact_moments_give_the_truth_or_the_true_set(number):
    spec, theta = note_specification(number), note_calibration(number)["theta"]
    fit = spec.estimate(exact_sample(spec, theta, COV_X, COV_Y), bootstrap=10)
    verdict = spec.identify(theta, COV_X, COV_Y)
    assert fit.unidentified == verdict.unidentified
    assert fit.coef.loc[verdict.unidentified].isna().all(axis=None)
    pinned = fit.coef.loc[verdict.pinned]
    np.testing.assert_allclose(pinned["estimate"], pd.Series(theta)[verdict.pinned], atol=1e-7)
    assert pinned["std_error"].between(0, 5, "neither").all()
    np.testing.assert_allclose(fit.bounds.loc["b11u"], verdict.limits.loc["b11u"][1:], rtol=1e-4)
    assert ("Not identified" in fit.summary()) == (not verdict.identified)


def test_three_traits_with_shared_coefficients_and_an_unknown_standard_deviation():
    spec = Specification(
        "a*x1*y1 + a*x2*y2 + b*x3*y3 + c*x1*eta + x3*y1",
        "(1 - a)*x1*y1 + d*x2*y3 + e*eps*y2 + eps*eta",
        sd_eps="s",
    )
    theta = {"a": 0.7, "b": -1.2, "c": 0.9, "d": 0.4, "e": 0.5, "s": 1.5}
    cov = np.eye(3) + 0.3
    fit = spec.estimate(exact_sample(spec, theta, cov, 2 * cov), bootstrap=0)
    assert fit.coef["estimate"].to_dict() == pytest.approx(theta)
    wrong = spec.fix(d=-2).estimate(exact_sample(spec, theta, cov, 2 * cov), bootstrap=0)
    assert fit.diagnostics["equation_gap"] < 1e-10 < 0.05 < wrong.diagnostics["equation_gap"]


def test_unobservables_that_only_move_prices():
    spec = Specification("a*x1*y1", "(3 - a)*x1*y1 + c*eps*eta")
    fit = spec.estimate(spec.simulate({"a": 1, "c": 2}, 20_000), bootstrap=10)
    np.testing.assert_allclose(fit.coef["estimate"], [1, 2], atol=0.06)


def test_a_set_far_from_the_least_squares_solution_is_found():
    spec = Specification("a*x1*y1 + b*x1*eta", "c*x1*y1 + d*x1*eta + e*eps*eta")
    theta = {"a": 0.7, "b": 1.9, "c": 0.25, "d": 1.8, "e": 0.6}
    fit = spec.estimate(exact_sample(spec, theta, [[1]], [[2.5]]), bootstrap=0)
    limits = spec.identify(theta, 1, 2.5).limits
    np.testing.assert_allclose(fit.bounds, limits[["lower", "upper"]], atol=1e-6)


def test_a_distant_solution_is_not_passed_off_as_a_point():
    spec, theta = note_specification(13), note_calibration(13)["theta"] | {"b31d": 3}
    fit = spec.estimate(exact_sample(spec, theta, np.diag([2, 1]), np.diag([0.5, 3])), bootstrap=0)
    assert np.isnan(fit.coef.loc["b11u", "estimate"])
    assert fit.bounds.loc["b11u", "upper"] == pytest.approx(theta["b11u"])


def random_specification(seed):
    """One observed trait on each side, fixed and free coefficients, and unknown sds."""
    rng, sides = np.random.default_rng(seed), [[], []]
    for side, i, j in np.ndindex(2, 2, 2):
        if rng.random() < 0.6 or (side, i, j) in [(0, 0, 0), (0, 0, 1), (1, 1, 1)]:
            coefficient = f"b{side}{i}{j}" if rng.random() < 0.6 else f"{2 * rng.normal():.2f}"
            sides[side].append(f"{coefficient}*{['x1', 'eps'][i]}*{['y1', 'eta'][j]}")
    sds = [("s", "t"), ("s", 1), (1, "t"), ("s", "t"), ("s", "s")][seed % 5]
    spec = Specification(*map(" + ".join, sides), *sds)
    return spec, {
        p: rng.uniform(0.5, 2) if p in "st" else 2 * rng.normal() for p in spec.parameters
    }


@pytest.mark.parametrize("seed", range(36))
def test_data_never_contradict_the_specification_that_made_them(seed):
    spec, theta = random_specification(seed)
    verdict = spec.identify(theta)
    exact = spec.estimate(exact_sample(spec, theta, [[1]], [[1]]), bootstrap=0)
    assert exact.diagnostics["equation_gap"] < 1e-9 < exact.diagnostics["stability_margin"]
    assert exact.unidentified == verdict.unidentified
    sizes = exact.coef["estimate"].abs()[verdict.pinned].to_dict()
    assert sizes == pytest.approx({name: abs(theta[name]) for name in verdict.pinned})
    assert spec.estimate(spec.simulate(theta, 2000, seed=seed), bootstrap=0).identification


def test_an_unstable_exact_solution_does_not_end_the_search():
    spec = Specification("-x1*y1 + 3*x1*eta + a*eps*y1", "b*x1*y1 + c*x1*eta + d*eps*eta", "s", "t")
    theta = {"a": 3, "b": 3, "c": -0.5, "d": -1, "s": 1, "t": 1.5}
    fit = spec.estimate(spec.simulate(theta, 20_000), bootstrap=0)
    assert fit.diagnostics["equation_gap"] < 1e-9 < fit.diagnostics["stability_margin"]
    assert fit.unidentified == spec.parameters and fit.bounds.notna().all(axis=None)


@pytest.mark.parametrize("seed", range(4))
def test_noise_that_picks_an_unstable_solution_gives_no_point(seed):
    # At these values the rank is one below its usual level, and nothing is identified.
    spec = Specification("-3*x1*y1 + a*x1*eta - 2*eps*y1", "b*x1*y1 + c*eps*eta", "s", "t")
    data = spec.simulate({"a": -1, "b": 3, "c": 2, "s": 1.5, "t": 1.5}, 20_000, seed=seed)
    fit = spec.estimate(data, bootstrap=5)
    assert "No solution" not in fit.summary() and "within sampling error" in fit.summary()
    assert fit.tidy().isna().all(axis=None) and fit.bounds.isna().all(axis=None)
    # Other prices need another solution, or are said to contradict the specification.
    other = spec.estimate(data.assign(p=data.p + data.x1**2), bootstrap=0)
    assert "No solution" in other.summary() or other.diagnostics["equation_gap"] < 0.025


def test_a_real_contradiction_is_still_reported():
    data = Specification("2*x1*y1 + 3*x1*eta", "2*eps*eta").simulate({}, 20_000)
    fit = Specification("a*x1*y1 + b*x1*eta", "-9*x1*y1 + 9*eps*y1").estimate(data, bootstrap=0)
    with pytest.warns(InferenceWarning):
        assert fit.identification is None and "contradict" in fit.summary()
    assert "finite market" not in fit.summary() and "restrictions fit poorly" in fit.summary()
    for name in ("equation_gap", "stability_margin"):
        assert f"is {fit.diagnostics[name]:.2g}," in fit.summary()


def test_prices_under_non_zero_means():
    # Derived from the first-order conditions, with valuations in the uncentred traits.
    t, data = TRUTH, exact_sample(SPEC, dict(TRUTH), COV_X, COV_Y)
    upstream = np.array([[t.b11u, t.b12u, t.b13u], [t.b21u, t.b22u, 0], [0, 0, 0]])
    downstream = np.array([[t.b11d, t.b12d, 0], [t.b21d, 0, 0], [0, 0, t.b33d]])
    matching = SPEC.equilibrium(dict(t), COV_X, COV_Y).T
    x = data[["x1", "x2"]].to_numpy()
    traits = np.column_stack([x, (data.y1 - x @ matching[0, :2]) / matching[0, 2]])
    mean_x, mean_y = np.array([40, -3, 0]), np.array([7, 100, 0])
    data["p"] += traits @ (downstream @ mean_y - matching.T @ upstream.T @ mean_x)
    data += [*mean_x[:2], *mean_y[:2], 5]
    np.testing.assert_allclose(SPEC.estimate(data, bootstrap=0).coef["estimate"], t, atol=1e-7)


@pytest.mark.parametrize("method", QUICK)
def test_order_names_levels_and_units_change_nothing(data, method):
    base = SPEC.estimate(data, method, **QUICK[method]).coef
    x, y = np.array([1e6, 1e-4, 1]), np.array([1e-5, 1e3, 1])
    other = (data * [*x[:2], *y[:2], 1] + [5e6, 0, 0, -4e3, 1e9]).sample(frac=1, random_state=0)
    other.columns, other.index = ["n", "âge du PDG", "p", 7, "estimate"], [0] * len(other)
    before = other.copy()
    names = {"x": ["n", "âge du PDG"], "y": ["p", 7], "p": "estimate"}
    fit = SPEC.estimate(other, method, **names, **QUICK[method])
    units = [x[int(p[1]) - 1] * y[int(p[2]) - 1] for p in SPEC.parameters]
    np.testing.assert_allclose(fit.coef.mul(units, axis=0), base, rtol=1e-3, atol=1e-4)
    pd.testing.assert_frame_equal(other, before)


def test_nullable_and_text_numbers(data):
    other = data.astype({"x1": "Float64", "y2": object})
    assert SPEC.estimate(other, bootstrap=5).coef.equals(SPEC.estimate(data, bootstrap=5).coef)


@pytest.mark.parametrize(("number", "method"), [(2, "moments"), (1, "moments"), (2, "sml")])
def test_standard_errors_match_the_sampling_spread(number, method):
    spec, calibration = note_specification(number), note_calibration(number)
    options = {"starts": 0, "simulations": 20} if method == "sml" else {}
    fits = [
        spec.estimate(
            spec.simulate(n=300, **calibration, seed=seed),
            method,
            seed,
            bootstrap=20 if seed < 25 else 0,
            **options,
        ).coef
        for seed in range(150)
    ]
    spread = np.std([fit["estimate"] for fit in fits], axis=0)
    ratios = np.sqrt(np.mean([fit["std_error"] ** 2 for fit in fits[:25]], axis=0)) / spread
    # Each ratio has a Monte Carlo error of about 8%.
    assert (np.abs(np.log(ratios)) < 0.24).all() and abs(np.log(ratios).mean()) < 0.12


@pytest.mark.parametrize("level", [0.5, 0.95, 0.99])
def test_intervals_are_normal_at_the_level_asked_for(data, level):
    fit = SPEC.estimate(data, bootstrap=20, level=0.8)
    estimate, std_error = fit.coef["estimate"], fit.coef["std_error"]
    tables = [(fit.coef, 0.8), (fit.tidy(level), level), (fit.conf_int(level), level)]
    for table, wanted in [*tables, (fit.tidy(), 0.95), (fit.conf_int(), 0.95)]:
        expected = norm.interval(wanted, estimate, std_error)
        np.testing.assert_allclose(table[["lower", "upper"]].T, expected)
    assert list(fit.tidy()) == ["estimate", "std_error", "lower", "upper"]
    assert list(fit.conf_int()) == ["estimate", "lower", "upper"]
    assert fit.nobs == len(data) and "80% intervals" in fit.summary()
    with pytest.raises(InputError, match="level"):
        fit.tidy(100 * level)


def test_the_bootstrap_agrees_with_the_jackknife():
    data = SPEC.simulate(n=300, **CALIBRATION)
    left_out = [SPEC.estimate(data.drop(row), bootstrap=0).coef["estimate"] for row in data.index]
    jackknife = np.std(left_out, axis=0) * np.sqrt(len(data) - 1)
    ratios = SPEC.estimate(data, bootstrap=1000).coef["std_error"] / jackknife
    assert ratios.between(0.85, 1.2).all() and ratios.mean() == pytest.approx(1, abs=0.08)


def test_a_polars_frame_gives_the_same_fit(data):
    fits = [SPEC.estimate(frame, bootstrap=5).coef for frame in (data, pl.from_pandas(data))]
    pd.testing.assert_frame_equal(*fits)


def test_simulated_likelihood_is_near_the_truth_and_reports_sets():
    fit = SPEC.estimate(SPEC.simulate(n=3000, **CALIBRATION), "sml", starts=1, bootstrap=0)
    np.testing.assert_allclose(fit.coef["estimate"], TRUTH, atol=0.25)
    spec = note_specification(6)
    unidentified = spec.estimate(
        spec.simulate(n=300, **note_calibration(6)), "sml", starts=1, bootstrap=5
    )
    assert unidentified.unidentified == ["b13u", "s_eps", "s_eta"]
    assert unidentified.coef["std_error"].max() < 1


def test_diagnostics_grow_with_the_distance_from_the_model(data):
    finite = SPEC.simulate(n=300, **CALIBRATION, market="finite")
    real = load_dataset("ceosal2")[["ceoten", "age", "lsales", "lmktval", "salary"]]
    fits = [
        SPEC.estimate(d.set_axis(data.columns, axis=1), bootstrap=0) for d in (data, finite, real)
    ]
    for name in ("sorting_gap", "price_gap"):
        exact, near, far = (fit.diagnostics[name] for fit in fits)
        assert exact < 1e-10 < 0.01 < near < 0.3 < far
    assert "gap" not in " ".join(fits[0].summary().notes)
    assert 'market="finite"' in fits[1].summary()
    for fit in fits[1:]:
        largest = fit.diagnostics[["sorting_gap", "price_gap"]].max()
        assert f"is {largest:.2g} where it should be 0" in fit.summary()
    noisy = SPEC.estimate(data.assign(p=data.p + np.sin(data.index)), bootstrap=0).summary()
    assert "though the matches fit exactly" in noisy and "finite" not in noisy
    assert "far from the model" in fits[2].summary()
    assert "No stable solution" in fits[2].summary() and "No solution" in fits[2].summary()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.rename(columns={"y2": "Y_2"}), "no column 'y2'. Did you mean"),
        (lambda d: d.assign(p=d.p.mask(d.index == 4)), "'p' is missing in row 4"),
        (lambda d: d.assign(p=d.p.astype(object).mask(d.index == 4, "n/a")), "row 4 has 'n/a'"),
        (lambda d: d.assign(x1=d.x1.mask(d.index == 2, np.inf)), "infinite in row 2"),
        (lambda d: d.assign(y1=3), "'y1' is constant"),
        (lambda d: d.assign(x2=d.x2 > 0), "'x2' takes only two values"),
        (lambda d: d.assign(p=d.p > 0), "'p' takes only two values"),
        (lambda d: d.assign(p=3 * d.x1 - d.y2), "price is linear"),
        (lambda d: d.assign(p=d.p * 1e200), "'p' spans"),
        (lambda d: d * 1e-200, "'x1' spans"),
        (lambda d: d.assign(x2=2 * d.x1 + 1), "'x1', 'x2' are collinear"),
        (lambda d: d.assign(y1=d.x1, y2=d.x2 - d.x1), "exact function of x"),
        (lambda d: d.head(8), "8 rows"),
        (lambda d: d.head(0), "empty"),
    ],
)
def test_awkward_data(data, spoil, message):
    with pytest.raises(InputError, match=message):
        SPEC.estimate(spoil(data))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": "x1"}, "one column for each of x1, x2"),
        ({"y": ["y1", "x1"]}, "given twice"),
        ({"y": {"y1", "y2"}}, "must be a list"),
        ({"p": ["p"]}, "one column"),
        ({"method": "moment"}, "Did you mean 'moments'"),
        ({"level": 95}, "level"),
        ({"bootstrap": 1}, "bootstrap"),
        ({"method": "sml", "simulations": 7}, "multiple of 2"),
        ({"method": "sml", "bandwidth": 0}, "bandwidth"),
    ],
)
def test_bad_arguments(data, arguments, message):
    with pytest.raises(InputError, match=message):
        SPEC.estimate(data, **arguments)


def test_degenerate_resamples_are_counted(data):
    rare = data.assign(x2=np.r_[1:7, np.zeros(len(data) - 6)])
    fit = SPEC.estimate(rare, bootstrap=30)
    assert "resamples were degenerate" in fit.summary()
    with pytest.warns(InferenceWarning):
        assert fit.coef["std_error"].notna().all()


def test_results_render_with_names_as_typed(data):
    fit = SPEC.estimate(data.rename(columns={"p": "<b>$pay_$</b>"}), p="<b>$pay_$</b>", bootstrap=5)
    assert "&lt;b&gt;$pay_$&lt;/b&gt;" in fit._repr_html_()
    spec, calibration = note_specification(6), note_calibration(6)
    results = [
        fit,
        fit.equilibrium,
        spec.estimate(spec.simulate(n=100, **calibration), bootstrap=0),
        spec.identify(**calibration),
        method_one(spec, **calibration, n=20, starts=2),
    ]
    for result in results:
        ax = result.plot()
        ax.figure.canvas.draw()
        assert ax.get_xlabel() and result.summary().title in result._repr_html_()
        plt.close(ax.figure)
