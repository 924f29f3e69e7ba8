"""Inference under unequal and persistent noise, against dense matrices and known truths."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from matchid import InputError, load_dataset, montecarlo
from matchid.effects import match_effects
from matchid.replication.effects import ERRORS, noise_trial, simulate_panel
from matchid.replication.stored import load_study

# The arithmetic is tested here, also on data that fail the fit's checks.
pytestmark = pytest.mark.filterwarnings("ignore::matchid.InferenceWarning")

SERVED = list(ERRORS)[1:8]
KINDS = [
    {},
    {"weights": "w", "normalization": "observations"},
    {"weights": "w", "weight_type": "sampling"},
    {"time": "t"},
    {"time": "t", "weights": "w"},
    {"time": "t", "weights": "w", "weight_type": "sampling", "normalization": "observations"},
    {"time": "t", "errors_follow": "left"},
]


@pytest.fixture
def jobs():
    def make(seed=0, errors="AR(1) of 0.3, by firm", workers=60, **design):
        """A shuffled panel with gaps, and rows of unequal weight."""
        rng = np.random.default_rng(seed)
        data = simulate_panel(rng, errors, workers, **{"firms": 6} | design)
        data = data.rename(columns={"worker": "i", "firm": "j", "year": "t", "wage": "y"})
        data = data.assign(w=rng.uniform(0.3, 3, len(data)), x=rng.normal(size=len(data)))
        data["x"] += 8 * data["quality"]
        return data.sample(frac=0.9, random_state=seed)

    return make


def demeaning(agent, weight):
    same = np.equal.outer(*[agent.to_numpy()] * 2) * weight
    return np.eye(len(same)) - same / np.maximum(same.sum(axis=1, keepdims=True), 1e-300)


def add_variances(d):
    """The own and pooled variances, and the covariances at the pooled ones."""
    d.df, d.once, unit = d.n - 1, d.n == 1, d.unit.diagonal()
    same = np.equal.outer(*[d.pairs["j"].to_numpy()] * 2)
    pooled = (same @ (d.df * d.sigma2) + 4 * d.df @ d.sigma2 / d.df.sum()) / (same @ d.df + 4)
    d.own, d.pooled_v = d.sigma2 * unit, pooled * unit
    d.full = d.unit * np.sqrt(np.outer(pooled, pooled))
    return d


def unabsorbed(d, weight):
    q = demeaning(d.pairs["i"], weight)
    return ((q @ d.full).diagonal() + 1e-13) / (q.diagonal() * d.pooled_v + 1e-13)


@pytest.fixture
def by_hand(dense_noise, projection):
    def solve(data, fit, options):
        """The documented method, with every matrix written out."""
        rho, k = fit.summary().facts.get("AR(1) coefficient", 0.0), len(fit.coef)
        sampling, follow = "weight_type" in options, "errors_follow" in options
        d = dense_noise(
            data,
            fit.rows()["residual"].to_numpy(),
            options.get("weights"),
            sampling,
            rho,
            follow,
            k,
        )
        d.rho, unit = rho, add_variances(d).unit.diagonal()
        d.test_weight = ~d.once / unit
        d.w = d.weight if "normalization" in options else np.ones(len(unit))
        d.m = projection(d.pairs, d.w)[2]
        x = d.mean @ data["x"] * fit.coef["std_error"].sum()  # moves by one standard error
        d.from_coef = (d.m @ x) ** 2
        d.level = d.mean @ (data["y"] - data["x"] * fit.coef["estimate"].sum())
        d.a = projection(d.pairs[~d.once], 1 / unit[~d.once])[2] / unit[~d.once, None]
        d.x, d.squares = x[~d.once], d.level[~d.once] @ d.a @ d.level[~d.once]
        return d

    return solve


@pytest.mark.parametrize(
    ("options", "sides", "once_noise"),
    [
        *(
            (kind, sides, None)
            for kind in KINDS
            for sides in ("ij", "ji")
            if "errors_follow" not in kind or sides == "ij"
        ),
        ({}, "ij", 0),
        ({}, "ij", 2),
    ],
)
def test_errors_and_mean_square_agree_with_dense_matrices(
    jobs, by_hand, options, sides, once_noise
):
    data = jobs().rename(columns=dict(zip("ij", sides, strict=True)))
    if once_noise is not None:  # enough singletons to show that they are unlike the others
        data = jobs(errors="Equal", workers=250, moves=0.4)
        seen_once = ~data.duplicated(["i", "j"], keep=False)
        data = data.assign(x=data["w"], y=data["noise"] * np.where(seen_once, once_noise, 1))
    fit = match_effects(data, "y", "i", "j", "x", vcov="robust", **options)
    d, table = by_hand(data, fit, options), fit.inference(0.9)
    once = d.once & ~table["bridge"].to_numpy()
    noise = d.a.diagonal() @ (d.own * unabsorbed(d, d.test_weight))[~d.once]
    tau2 = (d.squares - d.x @ d.a @ d.x - noise) / d.a.trace()
    own, pooled_v = unabsorbed(d, d.w) * [d.own, d.pooled_v]
    reach, mu = (once * d.w) @ d.m**2, d.m @ d.level
    excess = (once * d.w) @ (mu**2 - d.from_coef) - reach @ (tau2 + own)
    kappa = excess / (reach @ (once * pooled_v))
    noise = d.m**2 @ np.where(d.once, kappa * pooled_v, own) + d.from_coef
    assert_allclose(fit.variance(), np.average([mu**2, mu**2 - noise], axis=1, weights=d.w))

    noisy = max(kappa, 1) * reach @ (once * pooled_v)
    cycles = 1 / (1 / (once @ (reach / d.w)) + 1 / np.linalg.matrix_rank(d.a, 1e-8))
    trust = cycles * (noisy / (noisy + max(tau2, 0) * reach.sum())) ** 2
    v = (4 * d.pooled_v + d.df * d.own) / (4 + d.df)
    v[d.once] *= max((4 + trust * kappa) / (4 + trust), 0.25)
    q = demeaning(d.pairs["i"], d.w)
    kept = ((q @ d.full @ q.T).diagonal() + 1e-13) / (q**2 @ d.pooled_v + 1e-13)
    variance = kept * (d.m**2 @ v) + d.from_coef
    assert_allclose(table["std_error"] ** 2, variance, atol=1e-12)

    # The degrees of freedom take the terms of the larger side's own agent to stand for all.
    q, free = demeaning(d.pairs[sides[0]], d.w), ~table["bridge"].to_numpy()
    doubt = v**2 / np.where(d.once, min(4 + trust, 30), 4 + d.df)
    doubt = q[free] ** 4 @ doubt * ((variance - d.from_coef)[free] / (q[free] ** 2 @ v)) ** 2
    series = d.pairs["i"][~d.once].nunique() if "errors_follow" in options else np.sum(~d.once)
    df_coef = series - 1 if "time" in options else fit.df_resid
    df = variance[free] ** 2 / (doubt + d.from_coef[free] ** 2 / df_coef)
    expected = stats.t.interval(0.9, df, mu[free], np.sqrt(variance[free]))
    assert_allclose(table.loc[free, ["lower", "upper"]].T, expected)


@pytest.mark.parametrize("options", KINDS[:3])
def test_the_test_agrees_with_dense_matrices(jobs, by_hand, options):
    data = jobs()
    fit = match_effects(data, "y", "i", "j", "x", vcov="robust", **options)
    d = by_hand(data, fit, options)
    v, df = d.own[~d.once], d.df[~d.once]
    product = d.a @ (np.diag(v) + np.outer(d.x, d.x))
    own = np.sum((d.a.diagonal() * v) ** 2 / (df + 2))
    top, bottom = np.trace(product @ product) - 2 * own, own + (d.x @ d.a @ d.x) ** 2 / fit.df_resid
    expected = d.squares / product.trace(), *(product.trace() ** 2 / np.array([top, bottom]))
    assert_allclose(fit.test(), [*expected, stats.f.sf(*expected)])


def test_on_a_balanced_design_the_robust_statistics_are_the_classical_ones():
    plain, robust = (
        match_effects(load_dataset("machines"), "score", "worker", "machine", vcov=vcov)
        for vcov in ("classical", "robust")
    )
    assert robust.test()["statistic"] == pytest.approx(plain.test()["statistic"])
    assert_allclose(robust.variance(), plain.variance())


def objective(data, noise):
    """By pair, from the covariance of the changes between its rows."""
    values = []
    for rows in data.groupby(["i", "j"]).indices.values():
        change, precision = np.diff(np.eye(len(rows)), axis=0), noise.precision[rows]
        covariance = change @ noise.rows[np.ix_(rows, rows)] @ change.T
        volume = np.linalg.det(covariance) / np.linalg.det(change / precision @ change.T)
        steps = change @ data["y"].iloc[rows]
        values.append(
            steps @ np.linalg.solve(covariance, steps) * volume ** (1 / max(len(steps), 1))
        )
    return np.array(values)


@pytest.mark.parametrize("options", KINDS[3:])
def test_rho_is_the_best_fit_and_the_test_allows_for_its_error(jobs, by_hand, dense_noise, options):
    data = jobs()
    fit = match_effects(data, "y", "i", "j", **options)
    d, kind = by_hand(data, fit, options), (options.get("weights"), "weight_type" in options)
    noises = [
        add_variances(
            dense_noise(data, data["y"].values, *kind, d.rho + step, "errors_follow" in options)
        )
        for step in (-1e-3, 0, 1e-3)
    ]
    below, at, above = (objective(data, noise) for noise in noises)
    moves = 1e-3 / 2 * (below - above) / np.sum(below - 2 * at + above)
    assert abs(moves.sum()) < 2e-5 < np.linalg.norm(moves)
    assert below.sum() > at.sum() < above.sum()

    lower, terms, higher = (
        d.a.diagonal() * (n.own * unabsorbed(n, d.test_weight))[~d.once] for n in noises
    )
    error = moves[~d.once] * (higher - lower).sum() / 2e-3
    bottom = np.sum(terms**2 / (d.df[~d.once] + 2)) + error @ error / 2 + error @ terms
    assert fit.test()["statistic"] == pytest.approx(d.squares / terms.sum())
    assert fit.test()["df_den"] == pytest.approx(terms.sum() ** 2 / bottom, rel=2e-3)


@pytest.mark.parametrize("rho", [-0.5, 0.3, 0.85])
def test_rho_is_found_under_uneven_weights_and_skewed_errors(rho):
    rng = np.random.default_rng(0)
    pair, t = np.indices((6000, 5)).reshape(2, -1)
    root = np.linalg.cholesky(rho ** np.abs(np.subtract.outer(range(5), range(5))))
    errors = (rng.exponential(size=(6000, 5)) - 1) @ root.T * rng.uniform(1, 2, (6000, 1))
    data = pd.DataFrame({"i": pair // 2, "j": pair % 2, "t": t, "w": rng.uniform(0.3, 3, len(t))})
    data["y"] = errors.ravel() / np.sqrt(data["w"]) + rng.normal(size=6000)[pair]
    facts = match_effects(data, "y", "i", "j", weights="w", time="t").summary().facts
    assert facts["AR(1) coefficient"] == pytest.approx(rho, abs=0.035)


def test_uneven_steps_allow_no_negative_rho(jobs):
    data = jobs().assign(y=lambda d: d["x"] + 5 * (-1) ** d["t"], t=lambda d: d["t"] ** 1.3)
    fit = match_effects(data, "y", "i", "j", time="t")
    assert fit.summary().facts["AR(1) coefficient"] == 0
    assert fit.test().notna().all()


def test_errors_that_follow_the_worker_agree_with_their_full_covariance(jobs, by_hand):
    data = jobs(errors="AR(1) of 0.7, across jobs", workers=200)
    data = data[data.groupby(["i", "j"])["y"].transform("size") > 1]
    data = data[data.groupby("i")["j"].transform("nunique") <= 2]  # where the method is exact
    options = {"time": "t", "errors_follow": "left", "weights": "w", "weight_type": "sampling"}
    fit = match_effects(data, "y", "i", "j", **options)
    d = by_hand(data, fit, options)
    noise = d.full * d.own / d.pooled_v
    raw, corrected = fit.variance()
    assert raw - corrected == pytest.approx(np.trace(d.m @ noise) / len(noise))
    assert fit.test()["statistic"] == pytest.approx(d.squares / np.trace(d.a @ noise))
    table, plain = (
        fit.inference(),
        match_effects(data, "y", "i", "j", **options | {"errors_follow": "pair"}).inference(),
    )
    free, m = ~table["bridge"], d.m[~table["bridge"]]
    kept = (m @ d.full @ m.T).diagonal() / (m**2 @ d.pooled_v)
    assert kept.mean() < 0.7
    assert_allclose((table["std_error"] / plain["std_error"])[free] ** 2, kept, rtol=0.1)


@pytest.mark.parametrize(
    "convert",
    [
        lambda t: 1990 + t / 12,
        lambda t: (5 * t).astype("category"),
        lambda t: pd.period_range("2020Q3", periods=8, freq="Q")[t],
        lambda t: pd.date_range("2020-11-30", periods=8, freq="ME", tz="Europe/Oslo")[t],
        lambda t: pd.date_range("2019-01-01", periods=8, freq="YS")[t].date,
        lambda t: pd.date_range("2020-03-01", periods=8, freq="W", tz="Europe/Oslo")[t],
    ],
)
def test_time_may_come_in_any_unit(jobs, convert):
    data = jobs()
    expected = match_effects(data, "y", "i", "j", time="t")
    fit = match_effects(data.assign(t=convert(data["t"])), "y", "i", "j", time="t")
    assert_allclose(fit.test(), expected.test(), rtol=1e-6)


@pytest.mark.parametrize(
    "code",
    [
        lambda t: 20200 + (t + 2) // 4 * 10 + (t + 2) % 4 + 1,
        lambda t: 2020 + (t + 2) // 4 + ((t + 2) % 4 + 1) / 10,
        lambda t: 202009 + t + 88 * (t > 3),
        lambda t: 20200915 + 100 * t + 8800 * (t > 3),
    ],
)
def test_times_coded_with_their_year_draw_a_warning(jobs, code):
    with pytest.warns(UserWarning, match="'t' jumps from 202.* to 202"):
        match_effects(jobs().assign(t=lambda d: code(d["t"])), "y", "i", "j", time="t")


@pytest.mark.parametrize("options", [{}, {"time": "t", "errors_follow": "left"}])
def test_projections_come_close_to_exact_robust_figures(jobs, options):
    data = jobs(workers=400, firms=40)
    exact, random = (
        match_effects(data, "y", "i", "j", "x", vcov="robust", match_errors=how, **options)
        for how in ("exact", "projections")
    )
    free = ~exact.matches["bridge"]
    miss = random.inference()["std_error"][free] / exact.inference()["std_error"][free] - 1
    assert 0 < np.sqrt(np.mean(miss**2)) < 0.03
    assert np.all(abs(random.test() / exact.test() - 1)[:3] < [0.02, 0.1, 0.02])
    assert_allclose(random.variance(), exact.variance(), atol=0.004)


@pytest.mark.parametrize("errors", SERVED)
def test_robust_inference_holds_where_the_classical_fails(errors):
    runs = montecarlo.replicate(noise_trial, 2, [{"errors": errors, "workers": 4000}], workers=1)
    mean = runs.groupby("method")[["coverage", "noisiest", "power", "bias"]].mean()
    assert mean.loc["robust", ["coverage", "noisiest"]].between(0.93, 0.97).all()
    assert mean.at["classical", "noisiest"] < 0.91
    assert mean.at["robust", "power"] == 1
    assert abs(mean.at["robust", "bias"]) < 0.3


@pytest.mark.parametrize("errors", SERVED)
def test_the_robust_test_has_its_size_in_the_stored_study(errors):
    runs = load_study("effects_noise").query("method == 'robust' and errors == told == @errors")
    assert len(runs) >= 400
    assert stats.binomtest(int(runs["size"].sum()), len(runs), 0.05).pvalue > 0.005


def test_p_values_are_uniform_without_match_effects():
    rng, p_values = np.random.default_rng(0), []
    for errors in SERVED * 20:
        data, options = simulate_panel(rng, errors, 200, 10), ERRORS[errors].options(robust=True)
        p_values.append(match_effects(data, "noise", "worker", "firm", **options).test()["p_value"])
    assert stats.kstest(p_values, "uniform").pvalue > 0.01
    assert np.mean(np.less(p_values, 0.05)) < 0.1


def test_a_design_with_no_noise_on_its_cycles_has_no_test():
    data = pd.DataFrame(
        {"i": [1, 1, 2, 2, 3] * 2, "j": [1, 2, 1, 2, 2] * 2, "y": [1, 0, 0, 0, 0] * 2}
    )
    for frame in data, data.assign(y=data["y"] + (data.index == 9)):
        with pytest.raises(InputError, match="no noise"):
            match_effects(frame, "y", "i", "j", vcov="robust").test()
