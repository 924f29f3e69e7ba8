import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from matchid import InputError, load_dataset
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


def test_three_traits_with_shared_coefficients_and_a_free_deviation():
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


def test_a_twin_is_not_passed_off_as_a_point():
    spec, theta = note_specification(13), note_calibration(13)["theta"] | {"b31d": 3}
    fit = spec.estimate(exact_sample(spec, theta, np.diag([2, 1]), np.diag([0.5, 3])), bootstrap=0)
    assert np.isnan(fit.coef.loc["b11u", "estimate"])
    assert fit.bounds.loc["b11u", "upper"] == pytest.approx(theta["b11u"])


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
    samples = [spec.simulate(n=500, **calibration, seed=seed) for seed in range(40)]
    fits = [
        spec.estimate(sample, method, seed, starts=0, bootstrap=30 if seed < 6 else 0).coef
        for seed, sample in enumerate(samples)
    ]
    spread = np.std([fit["estimate"] for fit in fits], axis=0)
    reported = np.mean([fit["std_error"] for fit in fits[:6]], axis=0)
    assert (np.abs(np.log(reported / spread)) < np.log(1.7)).all()


def test_simulated_likelihood_is_near_the_truth_and_reports_sets():
    fit = SPEC.estimate(SPEC.simulate(n=3000, **CALIBRATION), "sml", starts=1, bootstrap=0)
    np.testing.assert_allclose(fit.coef["estimate"], TRUTH, atol=0.25)
    spec = note_specification(6)
    loose = spec.estimate(spec.simulate(n=300, **note_calibration(6)), "sml", starts=1, bootstrap=5)
    assert loose.unidentified == ["b13u", "s_eps", "s_eta"]
    assert loose.coef["std_error"].max() < 1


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
    assert "finite market" in fits[1].summary()
    assert "far from the model" in fits[2].summary()
    assert fits[2].identification is None and "No solution" in fits[2].summary()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.rename(columns={"y2": "Y_2"}), "no column 'y2'. Did you mean"),
        (lambda d: d.assign(p=d.p.mask(d.index == 4)), "'p' is missing in row 4"),
        (lambda d: d.assign(p=d.p.astype(object).mask(d.index == 4, "n/a")), "row 4 has 'n/a'"),
        (lambda d: d.assign(x1=d.x1.mask(d.index == 2, np.inf)), "infinite in row 2"),
        (lambda d: d.assign(y1=3), "'y1' is constant"),
        (lambda d: d.assign(x2=d.x2 > 0), "'x2' takes only two values"),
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
        ({"market": "finite"}, "method='sml'"),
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
