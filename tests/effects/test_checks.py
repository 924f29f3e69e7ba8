"""The checks' statistics against plain formulas, their limits, and the order of the IDs."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from matchid import InferenceWarning
from matchid.effects import checks, leave_out_set, match_effects
from matchid.replication.effects import simulate_panel
from matchid.replication.stored import load_study
from studies.effects_coefficients import jobs


def raised(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    return [str(each.message) for each in caught]


@pytest.mark.filterwarnings("ignore::matchid.InferenceWarning")
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("vcov", ["classical", "robust"])
def test_the_comparison_is_with_the_standard_error_clustered_by_pair(panel, weights, vcov):
    data = panel().assign(pair=lambda d: d.groupby(["i", "j"]).ngroup())
    fit = match_effects(data, "y", "i", "j", ["x1", "x2"], weights, vcov=vcov)
    clustered = match_effects(data, "y", "i", "j", ["x1", "x2"], weights, cluster="pair")
    variance, effective = fit._model.within.by_pair
    assert_allclose(variance, clustered.tidy()["std_error"] ** 2)

    root = np.sqrt(data[weights].to_numpy() if weights else np.ones(len(data)))[:, None]
    member = pd.get_dummies(data["pair"], dtype=float).to_numpy()
    influence = np.linalg.pinv(root * np.hstack([data[["x1", "x2"]], member]))[:2]
    g = (influence * root.T * fit.rows()["residual"].to_numpy()) @ member
    assert_allclose(effective, 3 * (g**2).sum(axis=1) ** 2 / (g**4).sum(axis=1))


@pytest.mark.parametrize(
    ("x", "errors", "warned"),
    [
        ("unequal", "unequal", True),
        ("walk", "walk", True),
        ("normal", "unequal", False),
        ("normal", "walk", False),
        ("normal", "binary", False),
        ("walk", "normal", False),
    ],
)
def test_tidy_warns_where_the_noise_makes_the_standard_error_too_small(x, errors, warned):
    fit = match_effects(jobs(np.random.default_rng(0), 400, x, errors), "y", "worker", "firm", "x")
    assert ["error of 'x' is too small" in each for each in raised(fit.tidy)] == [True] * warned
    assert "spells" not in vars(fit._model)  # the slower checks were not needed
    assert ("error of 'x' is too small" in fit.summary()) == warned


def test_only_the_covariate_whose_standard_error_is_too_small_is_named():
    data = jobs(np.random.default_rng(0), 400, "walk", "walk")
    with pytest.warns(InferenceWarning, match="standard error of 'x' is too small"):
        match_effects(data, "y", "worker", "firm", ["region", "x"]).tidy()


def test_valid_standard_errors_seldom_warn_and_invalid_ones_do_in_the_stored_study():
    rates = load_study("effects_coefficients").groupby(["sound", "case"])["warned"].mean()
    assert rates[True].mean() < 0.05
    assert rates[False][["Heteroskedasticity", "Random walks"]].min() > 0.95


def relabelled(data, seed):
    rng = np.random.default_rng(seed)
    new = {side: rng.permutation(data[side].max() + 1)[data[side]] for side in ("worker", "firm")}
    return data.assign(**new)


@pytest.mark.parametrize("options", [{}, {"time": "year", "errors_follow": "left"}])
def test_no_check_depends_on_the_order_of_the_ids(options):
    rng = np.random.default_rng(0)
    independent, persistent = jobs(rng, 5000), jobs(rng, 5000, "walk", "walk")
    data = pd.concat([independent, persistent.eval("worker = worker + 5000")], ignore_index=True)
    first, *others = (
        match_effects(each, "y", "worker", "firm", "x", **options)
        for each in (data, data.eval("worker = -worker"), relabelled(data, 1))
    )
    said = raised(first.tidy)
    assert bool(said) == (not options)
    for fit in others:
        assert raised(fit.tidy) == said
        assert_allclose(fit._notes.p_values, first._notes.p_values, rtol=1e-3, atol=1e-30)


def test_a_few_pairs_far_out_in_x_warn_wherever_their_ids_fall():
    data = jobs(np.random.default_rng(0), 3000)
    for worker in range(3):
        far = data.assign(x=data["x"] + 1e5 * (data["worker"] == worker))
        with pytest.warns(InferenceWarning, match="vary so little"):
            match_effects(far, "y", "worker", "firm", "x")


@pytest.mark.parametrize("rho", [-0.3, 0.3])
def test_serial_correlation_of_either_sign_is_found(rho):
    data = jobs(np.random.default_rng(0), 300)
    shocks = data["y"].to_numpy().reshape(300, -1)
    lags = np.abs(np.subtract.outer(*[range(shocks.shape[1])] * 2))
    data["y"] = (shocks @ np.linalg.cholesky(rho**lags).T).ravel()
    fit = match_effects(data, "y", "worker", "firm", vcov="robust")
    assert any("a pair's errors are correlated" in each for each in raised(fit.test))


def test_the_check_of_an_ar1s_shape_is_the_documented_sum():
    rng = np.random.default_rng(0)
    data = simulate_panel(rng, "AR(1) of 0.7", 80, 5).sample(frac=0.75, random_state=0)
    data = data.sort_index().assign(w=rng.uniform(0.5, 2, len(data)))  # with gaps in time
    fit = match_effects(data, "wage", "worker", "firm", weights="w", time="year")
    spells = [
        rows.to_numpy() for _, rows in data.groupby(["worker", "firm"])[["year", "wage", "w"]]
    ]

    def drift(rows, rho):
        year, wage, w = rows.T
        lags, squares = [], []
        for s, t in itertools.combinations(range(len(rows)), 2):
            covariance = rho ** (year[t] - year[s]) / np.sqrt(w[s] * w[t])
            lags.append(t - s)
            squares.append((wage[t] - wage[s]) ** 2 / (1 / w[s] + 1 / w[t] - 2 * covariance))
        return (lags - np.mean(lags)) @ squares if lags else 0.0

    noise = fit._model.noise
    below, at, above = (
        np.array([drift(rows, noise.rho + step) for rows in spells]) for step in (-1e-5, 0, 1e-5)
    )
    terms = at + (above - below).sum() / 2e-5 * noise.rho_error
    z = stats.norm.isf(fit._notes.p_values[checks.SHAPE])
    assert z == pytest.approx(terms.sum() / np.linalg.norm(terms), rel=2e-3)


@pytest.fixture
def correct_fit():
    data = leave_out_set(simulate_panel(np.random.default_rng(0)), "worker", "firm")
    return match_effects(data, "wage", "worker", "firm")


@pytest.mark.parametrize(
    ("check", "level"),
    [
        *((name, 0.001) for name in [*checks.UNEQUAL, checks.IN_PAIRS, checks.ACROSS_PAIRS]),
        (checks.SHAPE, 0.01),
        (checks.FOLLOWS, 0.05),
    ],
)
def test_each_check_warns_at_its_own_level(correct_fit, check, level):
    for p_value, count in (1.1 * level, 0), (0.9 * level, 1):
        correct_fit._notes.p_values = pd.Series({check: p_value})
        assert len(raised(correct_fit.test)) == count


def test_intervals_warn_of_an_imprecise_standard_error_among_many_cycles():
    data = simulate_panel(np.random.default_rng(0), workers=600, firms=3)
    data["wage"] -= data["beta"]  # the firms' variance is then all error, in two directions
    fit = match_effects(leave_out_set(data, "worker", "firm"), "wage", "worker", "firm")
    assert fit._model.repeated_graph.n_cycles > 100
    (said,) = raised(lambda: fit.decomposition(0.95))
    assert "'right'" in said
    assert "'match'" not in said


def test_intervals_warn_of_every_figure_where_cycles_are_few():
    data = leave_out_set(
        simulate_panel(np.random.default_rng(0), workers=60, firms=8), "worker", "firm"
    )
    fit = match_effects(data, "wage", "worker", "firm")
    assert fit._decomposition.errors["variance_cv"].min() < 0.45
    (said,) = raised(lambda: fit.decomposition(0.95))
    assert "'left', 'right', 'sorting' and 'match'" in said
