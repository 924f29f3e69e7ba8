"""The variance decomposition against refits that leave each pair out, and against known truths."""

from itertools import product
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from matchid import ConvergenceError, InferenceWarning, InputError, load_dataset, montecarlo
from matchid.effects import diagonals, leave_out_set, match_effects, twoway
from matchid.replication.effects import mobility_trial, simulate_panel
from matchid.replication.stored import load_study

# The arithmetic is tested here, also on data that fail the fit's checks.
pytestmark = pytest.mark.filterwarnings("ignore::matchid.InferenceWarning")


def jobs(seed=0, errors="AR(1) of 0.3, by firm", workers=60, firms=8, **design):
    rng = np.random.default_rng(seed)
    data = simulate_panel(rng, errors, workers, firms, **design)
    data = data.rename(columns={"worker": "i", "firm": "j", "year": "t", "wage": "y"})
    data = data.assign(w=rng.uniform(0.3, 3, len(data)), x=rng.normal(size=len(data)))
    return leave_out_set(data.sample(frac=0.9, random_state=seed), "i", "j")


def few_on_the_left():
    """More right agents than left ones, some of whom stay."""
    data = jobs(moves=0.4).rename(columns={"i": "j", "j": "i"})
    stayers = data.head(6).assign(i=[90, 90, 91, 91, 92, 92], t=[0, 1] * 3)
    stayers["j"] = data["j"].iloc[[0, 0, 1, 1, 2, 2]].to_numpy()
    data = pd.concat([data, stayers], ignore_index=True)
    return data[data.groupby("j")["i"].transform("nunique") > 2]


@pytest.mark.parametrize("design", [jobs, few_on_the_left])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": "w", "normalization": "observations"},
        {"weights": "w", "weight_type": "sampling", "time": "t"},
    ],
)
def test_agrees_with_brute_force(dense_noise, projection, design, options):
    data = design()
    fit = match_effects(data, "y", "i", "j", "x", **options)
    rho, residual = fit.summary().facts.get("AR(1) coefficient", 0.0), fit.rows()["residual"].values
    d = dense_noise(data, residual, options.get("weights"), "weight_type" in options, rho, k=1)
    y = data["y"] - data["x"] * fit.coef.at["x", "estimate"]
    level, share, own = d.mean @ y, d.weight / d.weight.sum(), d.sigma2 * d.unit.diagonal()
    left, right, m = projection(d.pairs, d.weight)
    moment = np.diag(share) - np.outer(share, share)
    forms = [left.T @ moment @ left, right.T @ moment @ right, 2 * left.T @ moment @ right]
    plug_in = [level @ form @ level for form in [*forms, m.T @ moment @ m]]

    repeated, free = d.n > 1, m.diagonal() > 1e-9
    a = d.weight[repeated, None] * projection(d.pairs[repeated], d.weight[repeated])[2]
    tau2 = (level[repeated] @ a @ level[repeated] - a.diagonal() @ own[repeated]) / a.trace()
    variance, centre = own + tau2, np.average(level[free], weights=share[free])
    agents = np.hstack([pd.get_dummies(d.pairs[side], dtype=float) for side in "ij"])
    for p in np.flatnonzero(free):
        root = np.sqrt(d.weight) * (np.arange(len(level)) != p)
        coef = np.linalg.lstsq(root[:, None] * agents, root * level, rcond=1e-10)[0]
        variance[p] = (level[p] - centre) * (level[p] - agents[p] @ coef)
    corrected = [level @ form @ level - form.diagonal() @ variance for form in forms]

    table = fit.decomposition()
    assert not free.all()
    assert table.index.tolist() == ["left", "right", "sorting", "match", "noise"]
    assert_allclose(table["plug_in"][:4], plug_in)
    assert_allclose(table["corrected"][:4], [*corrected, tau2 * moment.trace()])
    assert_allclose(table.sum(), np.cov(y, aweights=data["w"] if options else None, ddof=0))
    bound = corrected[0] + tau2 * forms[0].diagonal() @ ~free
    assert table.attrs["left_upper_bound"] == pytest.approx(bound)
    assert set(table.attrs["simulation_error"].values()) == {0}


@pytest.mark.parametrize("design", [jobs, few_on_the_left])
def test_the_errors_start_from_the_figures_true_gradient(design):
    data = design()
    pair = data.groupby(["i", "j"]).ngroup()
    fit = match_effects(data, "y", "i", "j", weights="w")
    slope = fit._decomposition.correction.gradient(fit._model.within.level, 1e-12)
    for move in np.random.default_rng(0).normal(size=(3, pair.max() + 1)):
        up, down = (
            match_effects(
                data.assign(y=data["y"] + step[pair]), "y", "i", "j", weights="w"
            ).decomposition()["corrected"][:4]
            for step in (move, -move)
        )
        assert_allclose(slope @ move, (up - down) / 2, atol=1e-9)  # exact for a quadratic


def negative_tau2():
    """The pairs' means vary less than the noise within pairs implies."""
    data = jobs()
    return data.assign(y=data["noise"] - data.groupby(["i", "j"])["noise"].transform("mean") / 2)


def dense_forms(projection, d):
    """The matrices A of the corrected figures, which are m'Am less terms in the estimated noise."""
    n, share = len(d.pairs), d.weight / d.weight.sum()
    left, right, m = projection(d.pairs, d.weight)
    moment = np.diag(share) - np.outer(share, share)
    plug_in = [left.T @ moment @ left, right.T @ moment @ right, 2 * left.T @ moment @ right]
    plug_in = np.array([*plug_in, np.zeros((n, n))])
    B, free = np.einsum("kpp->kp", plug_in), m.diagonal() > 1e-9
    centred = np.eye(n) - free * share / (free @ share)
    left_out = (B * free / np.where(free, m.diagonal(), 1))[:, :, None] * m
    repeated, tau2 = d.n > 1, np.zeros((n, n))
    on_cycles = d.weight[repeated, None] * projection(d.pairs[repeated], d.weight[repeated])[2]
    tau2[np.ix_(repeated, repeated)] = on_cycles / on_cycles.trace()
    loadings = np.r_[-B[:3] @ ~free, moment.trace()]
    forms = plug_in - centred.T @ left_out + np.multiply.outer(loadings, tau2)
    return SimpleNamespace(
        a=(forms + forms.transpose(0, 2, 1)) / 2,
        m=m,
        tau2=tau2,
        loadings=loadings,
        stayers=B * ~free,
    )


def dense_noise_terms(d, forms):
    """What each pair's estimated noise adds to each figure, and the variances behind that."""
    df, unit = d.n - 1, d.unit.diagonal()
    same_left, same_right = (np.equal.outer(*[d.pairs[side].to_numpy()] * 2) for side in "ij")
    overall = np.average(d.sigma2, weights=df)
    pooled = (same_right @ (df * d.sigma2) + 4 * overall) / (same_right @ df + 4)
    own, pooled_v = unit * d.sigma2, unit * pooled
    across = np.sqrt(np.outer(pooled, pooled)) * (d.unit - np.diag(unit))

    def absorbed_part(weight):
        """A pair's covariance with the mean of its left agent's other pairs, over its variance."""
        others = (same_left - np.eye(len(df))) @ weight
        return across @ weight / np.where(others > 0, others, np.inf) / pooled_v

    absorbed = np.where(df > 0, own, pooled_v) * absorbed_part(d.weight)
    on_cycles = forms.tau2.diagonal() * own * (1 - absorbed_part(d.weight * (df > 0)))
    terms = -np.outer(forms.loadings, on_cycles) - forms.stayers * own
    terms[0] -= absorbed * d.weight / d.weight.sum()
    return SimpleNamespace(
        terms=terms,
        own=own,
        pooled_v=pooled_v,
        across=across,
        absorbed=absorbed,
        on_cycles=on_cycles.sum(),
    )


def dense_level_variances(d, forms, noise, level):
    tau2 = max(level @ forms.tau2 @ level - noise.on_cycles, 0)
    h = forms.m.diagonal().round(9)  # so that ties are exact
    left_out = (forms.m @ level) ** 2 / np.where(h > 0, h, 1)
    table = pd.DataFrame({"rough": np.where(d.n > 1, noise.own + tau2, left_out)})
    table["usual"] = noise.pooled_v + tau2
    quarter = (h[:, None] >= np.quantile(h[h > 0], [0, 0.25, 0.5, 0.75])).sum(axis=1)
    sums = table.groupby([np.minimum(d.n, 4), quarter]).transform("sum")
    table["usual"] *= sums["rough"] / sums["usual"]
    return np.average(table, axis=1, weights=np.c_[np.maximum(d.n - 1, 1), np.full(len(h), 4)])


def dense_rho_errors(at, residual, rho, step=1e-3):
    """Each pair's influence on ρ: its score over the Hessian of the objective."""

    def objective_terms(d):
        for rows in d.mean > 0:
            root = np.sqrt(d.precision[rows])
            contrasts = linalg.null_space(root[None]).T * root
            covariance = contrasts @ d.rows[np.ix_(rows, rows)] @ contrasts.T
            z = contrasts @ residual[rows]
            volume = np.linalg.det(covariance) ** (1 / max(len(z), 1))
            yield z @ np.linalg.solve(covariance, z) * volume

    below, middle, above = (np.array([*objective_terms(at(rho + k * step))]) for k in (-1, 0, 1))
    return -(above - below) / (2 * step) / (np.sum(above - 2 * middle + below) / step**2)


@pytest.mark.parametrize(
    ("design", "options"),
    [
        (jobs, {}),
        (lambda: jobs(seed=2, errors="Short spells noisier", moves=0.1), {}),
        (negative_tau2, {}),
        (lambda: jobs(seed=9, errors="Fat tails"), {"time": "t"}),  # ρ's part is at its floor
        (few_on_the_left, {"weights": "w"}),
        (jobs, {"weights": "w", "weight_type": "sampling", "time": "t"}),
        (lambda: jobs(errors="AR(1) of 0.7, across jobs"), {"time": "t", "errors_follow": "left"}),
    ],
)
def test_the_standard_errors_agree_with_dense_formulas(
    dense_noise, projection, monkeypatch, design, options
):
    data = design().eval("x = x + 3 * alpha")
    fit = match_effects(data, "y", "i", "j", "x", **options)
    rho, residual = fit.summary().facts.get("AR(1) coefficient", 0.0), fit.rows()["residual"].values

    def at(rho):
        kinds = options.get("weights"), "weight_type" in options, rho, "errors_follow" in options
        return dense_noise(data, residual, *kinds, k=1)

    d, coef = at(rho), fit.coef.loc["x"]
    level = d.mean @ (data["y"] - coef["estimate"] * data["x"])
    forms = dense_forms(projection, d)
    noise = dense_noise_terms(d, forms)
    g, s = 2 * forms.a @ level, dense_level_variances(d, forms, noise, level)
    net = np.maximum(s - noise.absorbed, 0)
    quadratic = 2 * net @ forms.a**2 @ net  # the variance of e'Ae for normal errors
    variance = np.maximum(g**2 @ s - quadratic, quadratic)
    variance += np.diag(g @ noise.across @ g.T)
    variance += (g @ d.mean @ data["x"] * coef["std_error"]) ** 2
    chi_squared = noise.terms**2 @ (2 / (d.n + 1))
    variance += chi_squared
    if "time" in options:
        up, down = (dense_noise_terms(at(rho + step), forms).terms for step in (1e-4, -1e-4))
        by_rho = np.outer((up - down).sum(axis=1) / 2e-4, dense_rho_errors(at, residual, rho))
        variance += np.sum(by_rho**2 + 2 * by_rho * noise.terms, axis=1).clip(-chi_squared / 2)

    # Draws that are multiples of the unit vectors, one each, make the simulated trace exact.
    units = np.sqrt(len(s)) * np.eye(len(s))
    draws = iter(units)
    rng = SimpleNamespace(standard_normal=lambda size: next(draws))
    monkeypatch.setattr(np.random, "default_rng", lambda seed: rng)
    monkeypatch.setattr("matchid.effects.decomposition.ERROR_DRAWS", len(s))
    table = fit.decomposition(0.95)[:4]
    assert_allclose(table["corrected"], g @ level / 2 + noise.terms.sum(axis=1))
    assert_allclose(table["std_error"] ** 2, variance, rtol=2e-4 if "time" in options else 1e-7)
    redrawn = (g[:, None] + 2 * (units * np.sqrt(net)) @ forms.a) ** 2 @ s
    variance_cv = redrawn.std(axis=1) / np.maximum(redrawn.mean(axis=1), variance)
    assert_allclose(fit._decomposition.errors["variance_cv"], variance_cv, rtol=2e-4)


def balanced():
    """Every leverage is the same, and sorting is zero whatever the outcome."""
    rng, (i, j, _) = np.random.default_rng(0), np.indices((12, 60, 2)).reshape(3, -1)
    y = rng.normal(size=12)[i] + rng.normal(size=60)[j] + rng.normal(size=len(i))
    return pd.DataFrame({"i": i, "j": j, "y": y})


def two_years():
    return jobs(errors="Equal", workers=400, firms=12, years=2, moves=0.4)


@pytest.mark.parametrize("design", [balanced, two_years, lambda: jobs(workers=300, moves=0.04)])
def test_rounding_moves_no_standard_error(design):
    """Equal weights of any size are the same problem, rounded otherwise."""
    data = design()
    first, *others = (
        match_effects(data.assign(w=w), "y", "i", "j", weights="w")._decomposition.errors
        for w in (1, 0.1, 0.7, 3, np.pi)
    )
    for other in others:
        assert_allclose(other, first, rtol=1e-9, atol=1e-9)


def test_pairs_seen_once_keep_their_variance_when_the_repeated_ones_have_no_noise():
    data = two_years().eval("y = alpha + beta + quality")
    exact, rounded = (
        match_effects(data.eval(f"y = y + {size} * noise"), "y", "i", "j").decomposition(0.95)
        for size in (0, 1e-17)
    )
    assert_allclose(exact, rounded, atol=1e-9)
    faint = match_effects(data.eval("y = y + 1e-6 * noise"), "y", "i", "j").decomposition(0.95)
    assert_allclose(exact["std_error"], faint["std_error"], rtol=0.1)


def test_the_errors_are_the_spread_of_the_figures_on_one_design():
    rng, data = np.random.default_rng(0), jobs(errors="By firm", workers=200)
    pair, tables = data.groupby(["i", "j"]).ngroup(), []
    data["x"] += 3 * data["alpha"]  # so that the coefficient's error is much of left's
    for _ in range(60):
        noise = data["noise_sd"] * rng.normal(size=len(data))
        y = data["alpha"] + data["beta"] + 0.5 * rng.normal(size=len(data))[pair] + noise
        fit = match_effects(data.assign(y=y), "y", "i", "j", "x")
        tables.append(fit.decomposition(0.9)[:4])
    by_source = pd.concat(tables).groupby(level=0)
    chance = 1 / np.sqrt(2 * len(tables))  # the relative error of a simulated deviation
    assert_allclose(by_source["std_error"].mean(), by_source["corrected"].std(), rtol=3.5 * chance)
    last = tables[-1]
    assert list(last) == ["plug_in", "corrected", "std_error", "lower", "upper"]
    expected = stats.norm.interval(0.9, last["corrected"], last["std_error"])
    assert_allclose(last[["lower", "upper"]].T, expected)
    assert fit.decomposition(0.5).attrs == fit.decomposition().attrs
    with pytest.raises(InputError, match="level=95"):
        fit.decomposition(95)


def test_the_intervals_cover_or_warn_in_the_stored_study():
    runs = load_study("effects_decomposition").groupby("case")
    coverage, warned = runs[["left", "right", "sorting", "match"]].mean(), runs["warned"].mean()
    assert (warned < 0.1).sum() >= 8
    assert (coverage.min(axis=1)[warned < 0.8] > 0.95 - 3.5 * (0.05 * 0.95 / 400) ** 0.5).all()


def test_machines_gives_the_components_of_the_analysis_of_variance():
    data = load_dataset("machines")
    cell = data.pivot_table("score", "worker", "machine")
    error = data.groupby(["worker", "machine"])["score"].var().mean()
    rest = cell.sub(cell.mean()).sub(cell.mean(axis=1), axis=0) + cell.mean(axis=None)
    interaction = (rest**2).sum().sum() / 10
    expected = [
        (cell.mean(axis=1).var() - interaction / 3) * 5 / 6,
        (cell.mean().var() - interaction / 6) * 2 / 3,
        0,
        (interaction - error / 3) * 17 / 18,
        error * 53 / 54,
    ]
    table = match_effects(data, "score", "worker", "machine").decomposition()
    assert_allclose(table["corrected"], expected, atol=1e-10)


@pytest.mark.parametrize("errors", ["Short spells noisier", "AR(1) of 0.7, across jobs"])
def test_the_correction_finds_the_truth_that_the_plug_in_misses(errors):
    design = {"errors": errors, "workers": 1500, "firms": 100, "moves": 0.1}
    runs = montecarlo.replicate(mobility_trial, 30, [design], workers=1)
    for column, test in ("corrected", np.less), ("plug_in", np.greater):
        error = (runs[column] - runs["truth"]).groupby(runs["source"])
        assert test(error.mean().abs(), 3.5 * error.sem()).drop("match").all()
    error = runs.query("source == 'match'").eval("corrected - truth")
    assert abs(error.mean()) < 3.5 * error.sem()


@pytest.mark.parametrize("local", [False, True])
def test_projections_are_seeded_and_state_their_error(monkeypatch, local):
    data = jobs(workers=1200, firms=150)
    if local:  # a ring of firms, on which a few directions hold most of the bias
        data = leave_out_set(data.assign(j=(data["i"] // 8 + data["j"] % 4) % 150), "i", "j")

    def table(**options):
        return match_effects(data, "y", "i", "j", **options).decomposition()

    exact = table()
    monkeypatch.setattr(twoway, "DENSE_NODES", 0)
    assert_allclose(table(match_errors="exact"), exact, atol=1e-7)
    runs = [table(match_errors="projections", seed=seed) for seed in range(8)]
    misses = pd.DataFrame(run["corrected"] - exact["corrected"] for run in runs)
    stated = pd.DataFrame(run.attrs["simulation_error"] for run in runs)
    assert (np.sqrt((misses**2).mean() / (stated**2).mean())).between(0.5, 1.6).all()
    assert (stated.max() < 0.05 * abs(exact["plug_in"] - exact["corrected"]).max()).all()
    monkeypatch.setenv("MATCHID_WORKERS", "2")
    assert table(match_errors="projections", seed=0).equals(runs[0])


def test_the_jackknife_takes_the_bias_out_of_a_square():
    x = np.random.default_rng(0).normal(size=10)
    value, error = diagonals.jackknife(lambda mean: np.array([mean**2, mean]), x)
    assert_allclose(
        [value[0], error[1] ** 2],
        np.array([x.mean() ** 2, 0]) + np.array([-1, 1]) * x.var(ddof=1) / 10,
    )


def test_the_origin_of_the_outcome_does_not_matter():
    one, other = (
        match_effects(jobs().eval(f"y = y + {shift}"), "y", "i", "j") for shift in (0, 1e4)
    )
    assert_allclose(one.decomposition(), other.decomposition())


@pytest.mark.parametrize("stayers", [True, False])
def test_two_years_give_match_and_noise_together(stayers):
    data = jobs(errors="Equal", workers=20_000, firms=200, years=2, moves=0.3 if stayers else 1)
    data = data if stayers else data.drop_duplicates(["i", "j"], keep=False)
    fit = match_effects(data, "y", "i", "j")
    with pytest.warns(UserWarning, match="cannot be separated") as caught:
        table = fit.decomposition()
    assert ("upper bound" in str(caught[0].message)) == stayers
    given = fit.decomposition(0.95).dropna().index.tolist()
    assert given == ["left", "right", "sorting"][stayers:]  # a bound has no interval
    corrected, excess = table["corrected"], 0.25 * fit.rows()["match_effect"].eq(0).mean()
    assert np.isnan(corrected["match"])
    assert corrected.sum() == pytest.approx(data["y"].var(ddof=0))
    assert corrected["right"] == pytest.approx(data["beta"].var(), abs=0.03)
    assert corrected["left"] == pytest.approx(data["alpha"].var() + excess, abs=0.06)
    assert corrected["noise"] == pytest.approx(1.25 - excess, abs=0.04)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ([(900, 90), (900, 90)], "2 components"),
        ([(0, 90), (0, 90)], "movers' pairs are bridges"),
        ([(900, 0)], "a single row"),
    ],
)
def test_a_design_without_the_correction_is_sent_to_the_leave_out_set(extra, message):
    data = pd.concat([jobs(), pd.DataFrame(extra, columns=["i", "j"]).assign(y=1.0)])
    with pytest.raises(InputError, match=f"{message}.*leave_out_set"):
        match_effects(data, "y", "i", "j").decomposition()
    assert (
        match_effects(leave_out_set(data, "i", "j"), "y", "i", "j")
        .decomposition()
        .notna()
        .all(axis=None)
    )


@pytest.mark.parametrize("fault", [{"y": np.nan}, {"w": 0.0}])
def test_rows_that_the_fit_drops_go_before_the_leave_out_set(fault):
    data = jobs()
    lost = (data["i"] < 20) & data.duplicated("i")
    data.loc[lost, list(fault)] = list(fault.values())
    with pytest.raises(InputError, match="after dropping the rows that have a missing value or"):
        match_effects(leave_out_set(data, "i", "j"), "y", "i", "j", weights="w").decomposition()
    kept = leave_out_set(data.dropna().query("w > 0"), "i", "j")
    assert match_effects(kept, "y", "i", "j", weights="w").decomposition().notna().all(axis=None)


def test_trimming_the_weights_lets_the_solver_converge():
    rng = np.random.default_rng(0)
    data = leave_out_set(simulate_panel(rng, "Equal", 200, 40, 4), "worker", "firm")
    data["w"] = rng.lognormal(0, 80, len(data))
    with pytest.raises(ConvergenceError, match="trim them, or leave them out"):
        match_effects(data, "wage", "worker", "firm", weights="w").decomposition()
    for weights in "w", None:
        trimmed = data.assign(w=data["w"].clip(0.01, 100))
        fit = match_effects(trimmed, "wage", "worker", "firm", weights=weights)
        assert fit.decomposition().notna().all(axis=None)


def is_connected(pairs, firms):
    reached = {min(firms)}
    for _ in firms:
        met = {i for i, j in pairs if j in reached}
        reached |= {j for i, j in pairs if i in met}
    return reached == firms


def is_leave_out_set(rows):
    """From the definition, for a dict of pairs and their counts of rows."""
    workers, firms = ({pair[side] for pair in rows} for side in (0, 1))
    return (
        len(rows) >= len(workers) + len(firms) > 0  # a connected design then has a cycle
        and all(sum(n for (i, _), n in rows.items() if i == worker) > 1 for worker in workers)
        and all(is_connected([p for p in rows if p[0] != out], firms) for out in workers)
    )


def test_the_leave_out_set_is_the_largest_of_all_valid_sets():
    rng, split = np.random.default_rng(0), 0
    for _ in range(80):
        # Two small markets that a worker or a firm may join.
        market = rng.integers(2, size=16)
        i, j = (market * rng.integers(2, 4) + rng.integers(3, size=16) for _ in "ij")
        data = pd.DataFrame({"i": i, "j": j})
        rows = data.value_counts().to_dict()
        subsets = product([False, True], repeat=len(rows))
        subsets = ({p: rows[p] for p, on in zip(rows, s, strict=True) if on} for s in subsets)
        most = max((sum(each.values()) for each in subsets if is_leave_out_set(each)), default=0)
        if not most:
            with pytest.raises(InputError, match="No part of the network"):
                leave_out_set(data, "i", "j")
            continue
        kept = leave_out_set(data, "i", "j")
        assert len(kept) == most
        assert is_leave_out_set(kept.value_counts().to_dict())
        assert kept.equals(data.loc[kept.index.sort_values()])
        split += data.drop(kept.index)["i"].isin(kept["i"]).any()
    assert split > 10


def test_a_lazy_query_runs_once():
    data, runs = jobs(moves=0.05, firms=4), []
    data = pd.concat([data, data.head(3).assign(i=900, j=90)])[["i", "j", "y"]]

    def shuffled(frame):
        runs.append(len(frame))
        return frame.sample(fraction=1, shuffle=True, seed=len(runs))

    kept = leave_out_set(polars.from_pandas(data).lazy().map_batches(shuffled), "i", "j")
    assert len(runs) == 1
    assert sorted(kept["y"]) == sorted(data["y"][:-3])


@pytest.mark.filterwarnings("error::matchid.InferenceWarning")
def test_stayers_lost_to_collapsed_spells_are_counted():
    data = jobs(workers=300)
    spells = data.drop_duplicates(["i", "j"])
    stayers = (spells["i"].value_counts() == 1).sum()
    with pytest.warns(InferenceWarning, match=f"^{stayers} of 300 left agents were dropped"):
        leave_out_set(spells, "i", "j")
    with pytest.warns(InferenceWarning, match="Otherwise these agents cannot be included"):
        leave_out_set(data[(data["i"] > 150) | ~data.duplicated("i")], "i", "j")
    leave_out_set(data, "i", "j")  # the remedy: a row for each period
    leave_out_set(data[(data["i"] > 30) | ~data.duplicated("i")], "i", "j")  # a few are ordinary


def test_the_leave_out_set_skips_missing_ids_and_large_trees():
    data = pd.DataFrame({"i": [1, 1, 2, 2, 2, *[3] * 9], "j": [*"ABAB", None, *"C" * 9]})
    assert leave_out_set(data, "i", "j").index.tolist() == [0, 1, 2, 3]
    for sides in "ij", "ji":
        with pytest.raises(
            InputError, match=r"No part of the network.*more periods or more movers"
        ):
            leave_out_set(data[1:], *sides)
    with pytest.raises(InputError, match="No row has both IDs, 'i' and 'j'"):
        leave_out_set(data.assign(j=None), "i", "j")
    with pytest.raises(InputError):
        leave_out_set(data[:0], "i", "j")


def test_the_plot_draws_the_table():
    fit = match_effects(jobs(), "y", "i", "j")
    ax = fit.plot(kind="decomposition", level=0.8)
    assert_allclose([bars.datavalues for bars in ax.containers], fit.decomposition().T)
    assert [bars.get_label() for bars in ax.containers] == ["Plug-in", "Corrected"]
    drawn = [segment[:, 0] for segment in ax.collections[0].get_segments()[:4]]
    assert_allclose(drawn, fit.decomposition(0.8)[["lower", "upper"]][:4])
    assert ax.get_yticklabels()[1].get_text() == "j effects"
    plt.close(ax.figure)
