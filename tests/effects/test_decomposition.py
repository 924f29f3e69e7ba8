"""The variance decomposition against refits that leave each pair out, and against known truths."""

from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from matchid import InferenceWarning, InputError, load_dataset, montecarlo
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
    slope = fit._decomposition._gradient(fit._model.within.level, 1e-12)
    for move in np.random.default_rng(0).normal(size=(3, pair.max() + 1)):
        up, down = (
            match_effects(
                data.assign(y=data["y"] + step[pair]), "y", "i", "j", weights="w"
            ).decomposition()["corrected"][:4]
            for step in (move, -move)
        )
        assert_allclose(slope @ move, (up - down) / 2, atol=1e-9)  # exact for a quadratic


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
            with pytest.raises(InputError, match="No part of the design"):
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
    leave_out_set(data[(data["i"] > 30) | ~data.duplicated("i")], "i", "j")  # a few are ordinary


def test_the_leave_out_set_skips_missing_ids_and_large_trees():
    data = pd.DataFrame({"i": [1, 1, 2, 2, 2, *[3] * 9], "j": [*"ABAB", None, *"C" * 9]})
    assert leave_out_set(data, "i", "j").index.tolist() == [0, 1, 2, 3]
    with pytest.raises(InputError, match="No part of the design"):
        leave_out_set(data[1:], "i", "j")


def test_the_plot_draws_the_table():
    fit = match_effects(jobs(), "y", "i", "j")
    ax = fit.plot(kind="decomposition", level=0.8)
    assert_allclose([bars.datavalues for bars in ax.containers], fit.decomposition().T)
    assert [bars.get_label() for bars in ax.containers] == ["Plug-in", "Corrected"]
    drawn = [segment[:, 0] for segment in ax.collections[0].get_segments()[:4]]
    assert_allclose(drawn, fit.decomposition(0.8)[["lower", "upper"]][:4])
    assert ax.get_yticklabels()[1].get_text() == "j effects"
    plt.close(ax.figure)
