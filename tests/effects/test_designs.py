"""Large and degenerate designs, and each route through the solver."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from matchid import ConvergenceError, InputError
from matchid.effects import leave_out_set, match_effects, twoway

# The arithmetic is tested here, also on data that fail the fit's checks.
pytestmark = pytest.mark.filterwarnings("ignore::matchid.InferenceWarning")


def test_sixty_thousand_agents_a_side_in_small_components():
    rng, n = np.random.default_rng(0), 30_000
    block, a, b, _ = np.indices((n, 2, 2, 2)).reshape(4, -1)
    y = rng.normal(size=(n, 2, 2, 2))
    ids = {"i": (2 * block + a).astype("int32"), "j": (2 * block + b) * (10**12 + 1)}
    fit = match_effects(pd.DataFrame(ids | {"y": y.ravel()}), "y", "i", "j")
    cell, table = y.mean(axis=3), fit.inference()
    contrast = (cell[:, 0, 0] + cell[:, 1, 1] - cell[:, 0, 1] - cell[:, 1, 0]) / 4
    assert_allclose(table["estimate"], np.outer(contrast, [1, -1, -1, 1]).ravel(), atol=1e-10)
    assert fit.match_errors == "exact"
    assert_allclose(table["std_error"], np.sqrt(y.var(axis=3, ddof=1).mean() / 8))
    assert len(fit.intercepts) == n


@pytest.mark.parametrize("closed", [False, True])
def test_one_very_long_chain_of_firms(closed):
    rng, n = np.random.default_rng(0), 60_000
    worker, step = np.indices((n, 2)).reshape(2, -1)
    firm = rng.permutation(n + 1)[(worker + step) % (n if closed else n + 1)]
    alpha, beta = rng.normal(size=(2, n + 1))
    mu = 0.25 * (2 * step - 1) * closed
    data = pd.DataFrame({"i": worker, "j": firm, "y": alpha[worker] + beta[firm] + mu, "mu": mu})
    fit = match_effects(data, "y", "i", "j")
    assert_allclose(fit.matches["estimate"], data.sort_values(["i", "j"])["mu"], atol=1e-9)
    beta = beta[fit.right_effects["j"]]
    assert_allclose(fit.right_effects["estimate"], beta - beta.mean(), atol=1e-8)
    assert fit.summary().facts["Cycles"] == closed
    assert fit.summary().facts["Bridges"] == (0 if closed else 2 * n)


def test_a_hub_on_each_side_forms_no_dense_matrix():
    others, hub = np.arange(1, 40_000), np.zeros(39_999, dtype=int)
    data = pd.DataFrame({"i": np.r_[hub, others, others], "j": np.r_[others, hub, others]})
    data["y"] = np.random.default_rng(0).normal(size=len(data))
    matches = match_effects(data, "y", "i", "j").matches
    for side in "ij":
        assert_allclose(matches.groupby(side)["estimate"].sum(), 0, atol=1e-8)


@pytest.mark.parametrize("diagonal_iterations", [60, 1])
@pytest.mark.parametrize("normalization", ["pairs", "observations"])
def test_iterative_routes_agree_with_dense(
    panel, dense, monkeypatch, diagonal_iterations, normalization
):
    monkeypatch.setattr(twoway, "DENSE_NODES", 0)
    monkeypatch.setattr(twoway, "DIAGONAL_ITERATIONS", diagonal_iterations)
    data = panel(3, 60, 30, density=0.08)
    data["w"] **= 4
    fit = match_effects(data, "y", "i", "j", "x1", "w", normalization=normalization)
    expected = dense(data, ["x1"], "w", normalization)
    assert_allclose(fit.matches["estimate"], expected.match, atol=1e-9)
    assert_allclose(fit.inference()["std_error"], expected.std_error, atol=1e-9)
    assert fit.test()["statistic"] == pytest.approx(expected.f, rel=1e-9)


def test_a_solver_that_has_not_converged_raises(panel, monkeypatch):
    for name, value in ("DENSE_NODES", 0), ("DIAGONAL_ITERATIONS", 1), ("MAX_ITERATIONS", 2):
        monkeypatch.setattr(twoway, name, value)
    with pytest.raises(ConvergenceError, match="did not converge"):
        match_effects(panel(), "y", "i", "j")


@pytest.mark.parametrize(
    ("i", "j"), [([1], [1]), ([1, 1, 2, 2, 3], [7, 7, 7, 7, 8]), ([1, 1, 2, 2, 2], [7, 8, 8, 9, 9])]
)
def test_a_design_with_no_cycles_says_so(i, j):
    data = pd.DataFrame({"i": i, "j": j, "y": np.arange(len(i)) ** 2})
    fit = match_effects(data, "y", "i", "j")
    assert fit.matches["bridge"].all()
    assert (fit.matches["estimate"] == 0).all()
    assert "no match effects to identify" in fit.summary()
    for method in fit.inference, fit.test, fit.variance:
        with pytest.raises(InputError, match="no match effects to identify"):
            method()


def test_with_no_repeats_there_are_estimates_but_no_inference():
    data = pd.DataFrame({"i": [1, 1, 2, 2], "j": [1, 2, 1, 2], "y": [4, 0, 0, 0]})
    fit = match_effects(data, "y", "i", "j")
    assert_allclose(fit.matches["estimate"], [1, -1, -1, 1])
    assert "No pair is repeated" in fit.summary()
    for method in fit.inference, fit.test, fit.variance:
        with pytest.raises(InputError, match="cannot be told from noise"):
            method()


def test_duplicated_rows_are_not_mistaken_for_precision():
    data = pd.DataFrame({"i": [1, 1, 2, 2], "j": [1, 2, 1, 2], "y": [0.4, 0, 0, 0]})
    fit = match_effects(pd.concat([data] * 3), "y", "i", "j")
    assert "duplicated rows" in fit.summary()
    with pytest.raises(InputError, match="no noise"):
        fit.test()


def test_diagnostics_of_two_squares_a_bridge_and_an_island():
    pairs = ["1A", "1B", "2A", "2B", "2C", "3C", "3D", "4C", "4D", "0Z", "1A", "0Z"]
    data = pd.DataFrame(map(list, pairs), columns=["i", "j"]).assign(y=np.arange(12.0))
    fit = match_effects(data, "y", "i", "j")
    facts = fit.summary().facts
    names = "Components", "Cycles", "Bridges", "Pairs seen once", "Residual degrees of freedom"
    assert [facts[name] for name in names] == [2, 2, 2, 8, 2]
    assert fit.matches.query("bridge")[["j", "component"]].values.tolist() == [["Z", 1], ["C", 0]]
    assert fit.intercepts["cycles"].tolist() == [2, 0]


def test_huge_firm_effects_do_not_blur_small_match_effects(panel, monkeypatch):
    monkeypatch.setattr(twoway, "DENSE_NODES", 0)
    data = panel(0, 300, 100, density=0.03)
    plain = match_effects(data, "y", "i", "j").matches["estimate"]
    fit = match_effects(data.assign(y=data["y"] + 1e7 * data["j"]), "y", "i", "j")
    assert_allclose(fit.matches["estimate"], plain, atol=2e-6)  # doubles near 1e9 are 2e-7 apart


@pytest.mark.parametrize("loops", [0, 300])
def test_a_large_design_that_is_nearly_a_tree(loops):
    rng, n = np.random.default_rng(0), 50_000
    worker = np.arange(1, n)
    i = np.r_[worker, worker, rng.integers(1, n, loops)]
    j = np.r_[worker, rng.integers(worker), rng.integers(n, size=loops)]
    alpha, beta = rng.normal(size=(2, n))
    fit = match_effects(pd.DataFrame({"i": i, "j": j, "y": alpha[i] + beta[j]}), "y", "i", "j")
    assert_allclose(fit.right_effects["estimate"], beta - beta.mean(), atol=1e-8)


OPTIONS = [
    {},
    {"vcov": "robust", "x": "x", "weights": "w"},
    {"vcov": "two-way", "x": "kind"},
    {"time": "t", "weights": "w", "weight_type": "sampling", "normalization": "observations"},
    {"time": "t", "errors_follow": "left", "x": ["kind", "x"]},
    {"vcov": "robust", "match_errors": "projections", "projections": 2},
]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", [*range(18), 123])
def test_tiny_designs_with_tied_outcomes_give_numbers_or_a_reason(seed):
    rng = np.random.default_rng(seed)
    n_left, n_right, most = rng.integers(1, [12, 6, 5]) + np.array([1, 1, 0])
    i, j = np.nonzero(rng.random((n_left, n_right)) < rng.uniform(0.5, 1))
    data = pd.DataFrame({"i": i, "j": j})
    data = data.loc[data.index.repeat(rng.integers(1, most + 1, len(i)))]
    n = len(data)
    data = data.assign(x=rng.normal(size=n), w=rng.lognormal(size=n), t=rng.permutation(n))
    data["kind"] = rng.choice(list("abc"), n)
    data["y"] = rng.normal(size=n) if seed % 2 else rng.random(n) < 0.2
    for options in OPTIONS:
        with suppress(InputError):
            kept = leave_out_set(data, "i", "j") if seed % 3 else data
            fit = match_effects(kept, "y", "i", "j", **options)
            assert "Pairs" in fit.summary()
            for figure in fit.rows, fit.inference, fit.test, fit.variance, fit.decomposition:
                with suppress(InputError):
                    values = figure().drop("match", errors="ignore").to_numpy(float)
                    assert np.isfinite(values).all(), (options, figure.__name__)
