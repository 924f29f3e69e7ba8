"""What a fit says about itself: its summary, and the warnings that come with its figures."""

from itertools import compress

import numpy as np
import pandas as pd

from ..display import Caution, Summary
from . import checks
from .checks import Checks
from .collinearity import listed
from .decomposition import SOURCES, plug_in_figures
from .model import Model
from .noise import HIGHEST_RHO, LOWEST_RHO
from .sample import describe_dropped
from .within import Within

NO_CYCLES = (
    "The design has no cycles, so it has no match effects to identify: the left and right "
    "effects fit every pair exactly, and every match effect is zero by construction. It takes "
    "agents who change partners in a loop, such as two workers seen at the same two firms."
)
EXTREMES = 3
FEW_CLUSTERS = 30
FEW_EFFECTIVE = 10  # clusters or rows, below which 95% intervals cover about 90% at best
REJECTED = 0.001  # strict, since there are several checks
REJECTED_AR1 = 0.01  # its checks are fewer, and a miss costs more
UNSTEADY, FEW_CYCLES = 0.35, 40  # beyond these the decomposition's intervals cover too seldom
INFLATED = 0.02  # the share of a figure that the error in the coefficients may add
FRAGILE = 100  # the variance that the coefficients may add to a level, in units of a row's noise


def why_no_inference(within: Within) -> str:
    """The reason to give when there are no residual degrees of freedom."""
    cause = (
        "No pair is repeated"
        if within.count.max() == 1
        else "The covariates use up the few repeated observations"
    )
    return (
        f"{cause}, so match effects cannot be told from noise: each estimate holds its pair's "
        "error too. Standard errors, shrinkage, the F test and the corrected variance need pairs "
        "that are observed more than once."
    )


def on_estimates(model: Model) -> list[str]:
    """What the fit itself warns of."""
    within = model.within
    notes = _on_redundant(model) if "match" in model.arbitrary else []
    if len(within.coef) and within.df_resid:
        # A sample of the pairs is enough to see a factor of a hundred.
        means = within.x_mean[:: len(within.count) // 1000 + 1]
        moved = np.linalg.solve(within.root.T, (means - means.mean(axis=0)).T)
        if np.sum(moved**2) / len(means) * within.weight.sum() / within.count.sum() > FRAGILE:
            notes += _caution(
                "The covariates vary so little within pairs, apart from each other, that the "
                "error in their coefficients swamps the pairs' levels. Look for one that is "
                "collinear but for rounding, such as tenure or age beside year effects."
            )
    # Residuals are fitted where a coefficient rests on few clusters, so its sandwich is small.
    nominal = np.array(within.n_clusters or [within.count[within.count > 1].sum()])
    thin = (within.effective < np.clip(nominal / 4, 1.5, FEW_EFFECTIVE)[:, None]).any(axis=0)
    if thin.any():
        notes += _caution(
            f"Few {'clusters' if within.n_clusters else 'rows'} carry the variation in "
            f"{listed(list(compress(within.names, thin)))} (in effect as few as "
            f"{within.effective[:, thin].min():.1f}), as when few are treated or a level is rare, "
            "so the standard error is too small. Pool rare levels, or compare with placebos."
        )
    return notes


def on_coefficients(model: Model, checked: Checks) -> list[str]:
    """What bears on the covariates' standard errors."""
    within, notes = model.within, []
    sides = [set(side.labels) for side in (model.labels.left, model.labels.right)]
    if model.vcov == "clustered" and len(way := model.clusters[0]) > 1 and set(way) not in sides:
        notes += _caution(
            f"A cluster is one combination of {listed(way)}, which is not two-way clustering, and "
            "often gives far smaller errors. Use vcov='two-way', or give one column of clusters."
        )
    if not len(within.coef):
        return notes
    if within.overlap_kept:
        notes.append(
            "A two-way variance came out negative, so the errors are the conservative ones that "
            "add the two one-way variances."
        )
    if (fewest := min(within.n_clusters, default=FEW_CLUSTERS)) < FEW_CLUSTERS:
        few = (
            f"With so few clusters ({fewest}), clustered standard errors tend to be too small. "
            "Check a close result against finer clusters, or a wild bootstrap."
        )
        notes.append(Caution(few) if fewest < FEW_EFFECTIVE else few)
    if not within.n_clusters:
        # Fat tails, and what errors share across pairs, leave the coefficients' errors as they are.
        harmless = [checks.BY_PAIR, checks.ACROSS_PAIRS]
        notes += _on_checks(model, checked.of_first_pairs.drop(harmless, errors="ignore"))
    return notes + _on_exact_fit(within)


def on_inference(model: Model, checked: Checks) -> list[str]:
    """What the match effects' errors, test and corrected mean square warn of."""
    notes = _on_persistence(model) + _on_checks(model, checked.p_values)
    if model.repeated_graph is None and (
        model.vcov != "classical" or model.graph.bridge[model.repeated].all()
    ):
        notes += _caution(
            "No cycle of the design is made of repeated pairs, so these data cannot separate match "
            "effects from noise, and pairs seen once are taken to be as noisy as the others. Read "
            "the test and the corrected mean square as upper bounds, for short spells are often "
            "noisier."
        )
    return notes + _on_exact_fit(model.within)


def on_decomposition(model: Model, checked: Checks) -> list[str]:
    """What the variance decomposition warns of. It allows unequal noise, whatever the fit does."""
    notes = _on_redundant(model) + _on_inflation(model)
    if model.repeated_graph is not None:
        p_values = checked.p_values.drop(list(checks.UNEQUAL), errors="ignore")
        return notes + _on_persistence(model) + _on_checks(model, p_values)
    stayers = ", and left is an upper bound, since it holds the stayers' match quality"
    return [
        *notes,
        *_uncovered_clusters(model),
        Caution(
            "No cycle of the design is made of repeated pairs, so match quality cannot be "
            f"separated from noise{stayers * bool(model.graph.bridge.any())}. Read the corrected "
            "noise as both together, or use a longer panel."
        ),
    ]


def on_intervals(model: Model, errors: pd.DataFrame) -> list[str]:
    """A figure whose error comes from a few directions is skewed, and so is its standard error."""
    cycles = (model.repeated_graph or model.graph).n_cycles
    weak = (errors["unsteadiness"] > UNSTEADY) | (cycles < FEW_CYCLES)
    if not weak.any():
        return []
    return _caution(
        f"The error in {listed(list(errors.index[weak]))} rests on few agents, cycles or links "
        "between parts of the design, so normal intervals can cover too seldom. Take them as a "
        "rough guide, or use a larger or better connected sample."
    )


def describe(
    model: Model, checked: Checks, coef: pd.DataFrame, figures: dict[str, pd.DataFrame]
) -> Summary:
    graph, within, labels, account = model.graph, model.within, model.labels, model.account
    header: dict[str, object] = {
        "Observations": int(within.count.sum()),
        f"Left agents ({labels.left.title})": graph.n_left,
        f"Right agents ({labels.right.title})": graph.n_right,
        "Pairs": graph.n_pairs,
        "Cycles": graph.n_cycles,
    }
    facts: dict[str, object] = {
        "Pairs seen once": int((within.count == 1).sum()),
        "Bridges": int(graph.bridge.sum()),
        "Components": graph.n_components,
        "Normalisation": model.normalization,
        "Residual degrees of freedom": within.df_resid,
    }
    unshown: dict[str, object] = {"Rows dropped": account.n_dropped}
    if model.weights is not None:
        facts["Weights"] = model.weights
        facts["Kind of weights"] = "sampling" if model.sampling else "precision"
    if within.df_resid:
        mean_weight = within.weight.sum() / within.count.sum()
        facts["Residual standard deviation"] = float(np.sqrt(within.noise / mean_weight))
    if within.df_resid and model.timing is not None:
        facts["AR(1) coefficient"] = model.noise.rho
        facts[f"Step of {model.time}"] = model.timing.step
    if within.df_resid and graph.n_cycles:
        count, seed = model.draws.count, model.draws.seed
        random = f"{count} random projections, seed {seed}"
        (facts if count else unshown)["Match standard errors"] = random if count else "exact"
    if counts := within.n_clusters:
        facts["Clusters"] = counts[0] if len(counts) == 1 else "{:,} and {:,}".format(*counts)
    for name, base in account.bases.items():
        entered = "a number" if base is None else f"indicators, against {base}"
        (unshown if base is None else facts)[f"Covariate {name}"] = entered

    kind = "clustered" if len(within.n_clusters) == 1 else model.vcov
    errors, tables = f"({kind} standard errors, 95% intervals)", {}
    if len(coef):
        figures = {f"Coefficients {errors}": coef} | figures
    if graph.n_cycles:
        free = np.flatnonzero(~graph.bridge)
        ranked = free[np.argsort(-model.parts.match[free], kind="stable")]
        if len(ranked) > 2 * EXTREMES:
            ranked = np.r_[ranked[:EXTREMES], ranked[-EXTREMES:]]
        extremes = model.pair_table().iloc[ranked, :-2].reset_index(drop=True)
        tables["Best and worst matches"] = extremes.astype(
            dict.fromkeys(extremes.columns[:-2], str)
        )
    if len(p_values := checked.p_values):
        tables["Checks of the noise"] = p_values.round(4).rename_axis("check").to_frame("p_value")
    layout = [*header, *figures, *facts, *tables]
    if len(coef):
        tables = {f"Covariates {errors}": coef.drop(columns=["statistic", "p_value"])} | tables
    notes = _on_design(model) + on_estimates(model) + on_coefficients(model, checked)
    if not within.df_resid:
        notes.append(why_no_inference(within))
    else:
        notes += _on_exact_fit(within) or [_assumption(model)]
        notes += on_inference(model, checked) if graph.n_cycles else []
    title, notes = f"Match effects on {model.outcome}", list(dict.fromkeys(notes))
    return Summary(title, header | facts | unshown, tables | figures, notes, layout)


def _caution(text: str) -> list[str]:
    return [Caution(text)]


def _on_design(model: Model) -> list[str]:
    graph, account, notes = model.graph, model.account, []
    if account.n_dropped:
        rows = "1 row was" if account.n_dropped == 1 else f"{account.n_dropped:,} rows were"
        notes.append(f"{rows} dropped: {describe_dropped(account.dropped)}.")
    if not graph.n_cycles:
        notes.append(NO_CYCLES)
    elif graph.bridge.any():
        notes.append(
            "A bridge is a pair on no cycle. Its match effect is zero by construction, which is "
            "no evidence of an average match."
        )
    if graph.n_components > 1:
        notes.append(
            "The design is disconnected. Each component has its own intercept, and effects "
            "compare only within a component."
        )
    renamed = [
        f"The ID column {old!r} is called {new!r} in the tables, which need its name."
        for old, new in model.labels.renamed.items()
    ]
    return notes + _on_redundant(model) + _on_inflation(model) + renamed


def _on_redundant(model: Model) -> list[str]:
    if not model.within.redundant:
        return []
    dropped = (
        "Dropped as redundant beside the pairs and the other levels, and so given the coefficient "
        f"zero: {listed(model.within.redundant)}"
    )
    if not model.arbitrary:
        return [f"{dropped}. No other choice would change the agents' or the match effects."]
    titles = {"left": model.labels.left.title, "right": model.labels.right.title, "match": "match"}
    moved = " and ".join(f"the {titles[side]} effects" for side in model.arbitrary)
    rest = " or ".join(f"the {titles[s]} effects" for s in titles if s not in model.arbitrary)
    return _caution(
        f"{dropped}; another choice would change {moved}{f', but not {rest}' * bool(rest)}. "
        "Merge such a level with another, or drop its rows."
    )


def _on_inflation(model: Model) -> list[str]:
    """Whether the levels' likeliest move with the coefficients has a large variance of its own."""
    within, weight = model.within, model.within.weight
    if not (len(within.coef) and within.df_resid and model.graph.n_cycles):
        return []
    values, vectors = np.linalg.eigh(within.root @ within.covariance @ within.root.T)
    root = np.linalg.solve(within.root, vectors * np.sqrt(np.maximum(values, 0)))
    spread = np.atleast_2d(np.cov(within.x_mean.T, aweights=weight, ddof=0))
    move = within.x_mean @ (root @ np.linalg.eigh(root.T @ spread @ root)[1][:, -1])
    added, whole = (plug_in_figures(model.by_observations, v) for v in (move, within.level))
    limit = max(INFLATED, len(weight) ** -0.5) * whole + 1e-12 * whole.max()
    inflated = [SOURCES[k] for k in (0, 1, 3) if added[k] > limit[k]]
    if not inflated:
        return []
    return _caution(
        "The covariates vary little within pairs, apart from each other, so the error in their "
        f"coefficients inflates the variance of {listed(inflated)} effects. Look for one that is "
        "nearly collinear, such as age beside year effects, and drop it or fix its slope."
    )


def _on_exact_fit(within: Within) -> list[str]:
    if not (within.is_exact_fit and within.df_resid):
        return []
    return _caution(
        "The outcome has no noise within pairs, so the standard errors are zero. Check for "
        "duplicated rows."
    )


def _on_checks(model: Model, p_values: pd.Series) -> list[str]:
    notes, rejected = [], p_values.index[p_values < REJECTED]
    if rejected.isin(checks.UNEQUAL).any():
        survey = ", and weight_type='sampling' for survey weights" * (model.weights is not None)
        notes += _caution(
            "The checks reject a common variance, so the classical errors, test and corrected "
            f"mean square may be far off. Use vcov='robust'{survey}."
        )
    if checks.IN_PAIRS in rejected:
        notes += _caution(
            "In the order of the rows, a pair's errors are correlated, so standard errors are off "
            "and persistent errors pass for match effects. Give time=, the column that dates them."
        )
    if p_values.get(checks.SHAPE, 1.0) < REJECTED_AR1:
        notes += _caution(
            "Errors persist for longer than an AR(1) allows, as a random walk plus noise does, so "
            "match effects cannot be told from persistence. Do not read the test or the corrected "
            "match variance as evidence of them, unless covariates can take up the drift."
        )
    elif p_values.get(checks.FOLLOWS, 1.0) < REJECTED_AR1:
        notes += _caution(
            "Errors carry over to a left agent's next pair less than this fit assumes, so it takes "
            "noise for match effects. If they start afresh, use errors_follow='pair'; if they are "
            "a random walk, no option tells them from match effects."
        )
    elif checks.ACROSS_PAIRS in rejected and not (model.timing and model.timing.follows_left):
        notes += _caution(
            "Errors are correlated from one of a left agent's pairs to the next, so the corrected "
            "figures are biased. If errors persist over time, give time= and errors_follow='left'."
        )
    return notes


def _assumption(model: Model) -> str:
    if model.vcov == "classical":
        scaled = ", divided by the weight" * (model.weights is not None)
        return (
            f"Inference takes the errors to be independent, with one variance{scaled}. For unequal "
            "noise use vcov='robust', and for errors that persist, time=."
        )
    errors = "errors to be independent"
    if model.timing is not None:
        unit = "left agent" if model.timing.follows_left else "pair"
        errors = f"errors to be AR(1) within a {unit}"
        errors += ", by which the covariates' errors are clustered" * (not model.clusters)
        if not model.timing.follows_left:
            errors += ". If they persist across pairs too, it corrects too much: see errors_follow"
        if not checks.can_check_shape(model):
            errors += (
                ". Spells are too short to check that persistence is AR(1), which takes ten pairs "
                "of four rows, and a random walk would pass for match effects"
            )
    borrowing = " A pair seen once borrows its right agent's variance."
    return (
        f"Inference on match effects gives each pair its own variance, and takes {errors}."
        + borrowing * bool(np.any(~model.repeated & ~model.graph.bridge))
    )


def _on_persistence(model: Model) -> list[str]:
    notes = _uncovered_clusters(model)
    if model.timing is None:
        return notes
    if model.within.count.max() < 3:
        notes += _caution(
            "No pair has three rows, so the persistence of errors is taken to be zero, and any "
            "that there is passes for match effects. Read those as an upper bound."
        )
    elif model.noise.rho in (LOWEST_RHO, HIGHEST_RHO):
        notes += _caution(
            f"The errors' AR(1) coefficient is at its limit of {model.noise.rho}, so the figures "
            "that correct for noise are unreliable. Look for a trend that the covariates miss."
        )
    return notes


def _uncovered_clusters(model: Model) -> list[str]:
    if model.clusters_covered:
        return []
    return _caution(
        "Clusters apply to the covariates' standard errors only, since an error that a pair's rows "
        "share cannot be told from its match effect. If errors persist over time, give time=."
    )
