"""What a fit says about itself: its summary, and the warnings that come with its figures."""

from collections.abc import Iterator
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd

from ..display import Caution, Summary
from . import checks
from .decomposition import SOURCES, plug_in_figures
from .model import Model
from .noise import HIGHEST_RHO, LOWEST_RHO, Spells
from .sample import describe_dropped
from .within import listed

NO_CYCLES = (
    "The design has no cycles, so it has no match effects to identify: the left and right "
    "effects fit every pair exactly, and every match effect is zero by construction. It takes "
    "agents who change partners in a loop, such as two workers seen at the same two firms."
)
NO_REPEATS = (
    "No pair is repeated, or the covariates use up the few that are, so match effects cannot be "
    "told from noise: each estimate holds its pair's error too. Standard errors, shrinkage, the F "
    "test and the corrected variance need pairs that are observed more than once."
)
IMPRECISE = Caution(
    "The covariates vary so little within pairs, apart from each other, that the error in their "
    "coefficients inflates the estimated effects and their variances. Drop one that is nearly "
    "collinear, or collinear but for rounding, such as age or tenure beside year effects."
)
EXTREMES = 3
SAMPLE_DF = 25_000
FEW_CLUSTERS = 30
FEW_EFFECTIVE = 10  # clusters or rows, below which 95% intervals cover about 90% at best
REJECTED = 0.001  # strict, since there are several checks
REJECTED_SHAPE = 0.01  # an AR(1) has fewer checks, and a miss costs more
REJECTED_FOLLOWS = 0.05  # this check is conservative
UNSTEADY, FEW_CYCLES = 0.45, 40  # beyond these the decomposition's intervals miss their level
INFLATED = 0.02  # the share of a figure that the error in the coefficients may add
FRAGILE = 100  # the variance that the coefficients may add to a level, in units of a row's noise


class Notes:
    """A fit's notes, by the numbers that they bear on. A check runs when it is first needed."""

    def __init__(self, model: Model) -> None:
        self.model, self.within, self.graph = model, model.within, model.graph

    @cached_property
    def p_values(self) -> pd.Series:
        return checks.noise_checks(self.model, self.model.spells)

    def on_estimates(self) -> Iterator[str]:
        """What the fit itself warns of."""
        within = self.within
        if "match" in self.model.arbitrary:
            yield self._redundant()
        if len(within.coef) and within.df_resid:
            # A sample of the pairs is enough to see a factor of a hundred.
            means = within.x_mean[:: len(within.count) // 1000 + 1]
            moved = np.linalg.solve(within.root.T, (means - means.mean(axis=0)).T)
            if np.sum(moved**2) / len(means) * within.weight.sum() / within.count.sum() > FRAGILE:
                yield IMPRECISE
        # Residuals are fitted where a coefficient rests on few clusters, so its sandwich is small.
        nominal = np.array(within.n_clusters or [within.count[within.count > 1].sum()])
        thin = (within.effective < np.clip(nominal / 4, 1.5, FEW_EFFECTIVE)[:, None]).any(axis=0)
        if thin.any():
            yield Caution(
                f"Few {'clusters' if within.n_clusters else 'rows'} carry the variation in "
                f"{listed(list(compress(within.names, thin)))} (in effect as few as "
                f"{within.effective[:, thin].min():.1f}), as when few are treated or a level is "
                "rare, so the error is too small. Pool rare levels, or compare with placebos."
            )

    def on_coefficients(self) -> Iterator[str]:
        model, within = self.model, self.within
        way = model.clusters[0] if model.vcov == "clustered" else []
        if len(way) > 1 and " / ".join(map(str, way)) not in model.labels.titles:
            yield Caution(
                f"A cluster is one combination of {listed(way)}, which is not two-way clustering "
                "and can give far smaller errors. Use vcov='two-way', or one column of clusters."
            )
        if not len(within.coef):
            return
        yield from self._on_exact_fit()
        if within.overlap_kept:
            yield (
                "A two-way variance came out negative, so the errors are the conservative ones "
                "that add the two one-way variances."
            )
        if not within.n_clusters:
            # Fat tails, and what errors share across pairs, leave these errors as they are.
            harmless = [checks.BY_PAIR, checks.ACROSS_PAIRS]
            yield from self._on_checks(self._first_p_values.drop(harmless, errors="ignore"))
        elif (fewest := min(within.n_clusters)) < FEW_CLUSTERS:
            yield (Caution if fewest < FEW_EFFECTIVE else str)(
                f"With so few clusters ({fewest}), clustered standard errors tend to be too small. "
                "Check a close result against finer clusters, or a wild bootstrap."
            )

    def on_inference(self) -> Iterator[str]:
        """What bears on the match effects' errors, test and corrected mean square."""
        yield from self._on_exact_fit()
        yield from self._on_persistence()
        yield from self._on_checks(self.p_values)
        if self.model.repeated_graph is None and (
            self.model.vcov != "classical" or self.graph.bridge[self.model.repeated].all()
        ):
            yield Caution(
                "No cycle of the design is made of repeated pairs, so these data cannot separate "
                "match effects from noise, and pairs seen once are taken to be as noisy as others. "
                "Short spells are often noisier, so read the match effects as an upper bound."
            )

    def on_decomposition(self) -> Iterator[str]:
        """The decomposition allows unequal noise, whatever the fit does."""
        yield from self._on_levels()
        yield from self._on_persistence()
        if self.model.repeated_graph is not None:
            yield from self._on_checks(self.p_values.drop(checks.UNEQUAL, errors="ignore"))
            return
        stayers = ", and left is an upper bound, since it holds the stayers' match quality"
        yield Caution(
            "No cycle of the design is made of repeated pairs, so match quality cannot be "
            f"separated from noise{stayers * bool(self.graph.bridge.any())}. Read the corrected "
            "noise as both together, or use a longer panel."
        )

    def on_intervals(self, errors: pd.DataFrame) -> Iterator[str]:
        """A figure whose error comes from a few directions is skewed, and its error unsteady."""
        cycles = (self.model.repeated_graph or self.graph).n_cycles
        if weak := list(errors.index[(errors["unsteadiness"] > UNSTEADY) | (cycles < FEW_CYCLES)]):
            yield Caution(
                f"The error in {listed(weak)} rests on few agents, cycles or links between parts "
                "of the design, so the intervals can be too narrow or far too wide. Take them as "
                "a rough guide, or use a larger or better connected sample."
            )

    def on_all(self) -> Iterator[str]:
        """What the summary says."""
        account, graph = self.model.account, self.graph
        if account.n_dropped:
            rows = "1 row was" if account.n_dropped == 1 else f"{account.n_dropped:,} rows were"
            yield f"{rows} dropped: {describe_dropped(account.dropped)}."
        if not graph.n_cycles:
            yield NO_CYCLES
        elif graph.bridge.any():
            yield (
                "A bridge is a pair on no cycle. Its match effect is zero by construction, which "
                "is no evidence of an average match."
            )
        if graph.n_components > 1:
            yield (
                "The design is disconnected. Each component has its own intercept, and effects "
                "compare only within a component."
            )
        for old, new in self.model.labels.renamed.items():
            yield f"The ID column {old!r} is called {new!r} in the tables, which need its name."
        yield from (*self.on_estimates(), *self._on_levels(), *self.on_coefficients())
        yield self._assumption() if self.within.df_resid else NO_REPEATS
        if self.within.df_resid and graph.n_cycles:
            yield from self.on_inference()

    @cached_property
    def _first_p_values(self) -> pd.Series:
        """From enough pairs to see what matters to the coefficients, so that they stay cheap."""
        first = Spells(self.graph, self.within, self.model.sampling, SAMPLE_DF)
        return checks.noise_checks(self.model, first)

    def _redundant(self) -> str:
        (left, right), arbitrary = self.model.labels.titles, self.model.arbitrary
        titles = {"left": left, "right": right, "match": "match"}
        moved = " and ".join(f"the {titles[side]} effects" for side in arbitrary)
        rest = " or ".join(f"the {titles[s]} effects" for s in titles if s not in arbitrary)
        dropped = f"Dropped as redundant, and so given no effect: {listed(self.within.redundant)}"
        if not arbitrary:
            return f"{dropped}. No other choice would change {rest}."
        return Caution(
            f"{dropped}; another choice would change {moved}{f', but not {rest}' * bool(rest)}. "
            "Merge such a level with another, or drop its rows."
        )

    def _on_levels(self) -> Iterator[str]:
        """Whether the pairs' levels hang on a dropped level, or on an imprecise coefficient."""
        within, weight = self.within, self.within.weight
        if within.redundant:
            yield self._redundant()
        if not (len(within.coef) and within.df_resid and self.graph.n_cycles):
            return
        # Move the coefficients by one standard error, in the way that spreads the levels most.
        moves = np.linalg.solve(within.root.T, within.x_mean.T) * within.noise**0.5
        move = np.linalg.eigh(np.atleast_2d(np.cov(moves, aweights=weight)))[1][:, -1] @ moves
        added, whole = (plug_in_figures(self.model, level) for level in (move, within.level))
        limit = max(INFLATED, len(weight) ** -0.5) * whole + 1e-12 * whole.max()
        if np.delete(added > limit, SOURCES.index("sorting")).any():
            yield IMPRECISE

    def _on_exact_fit(self) -> Iterator[str]:
        if self.within.is_exact_fit and self.within.df_resid:
            yield Caution(
                "The outcome has no noise within pairs, so the standard errors are zero. Check "
                "for duplicated rows."
            )

    def _on_checks(self, p_values: pd.Series) -> Iterator[str]:
        model, rejected = self.model, p_values.index[p_values < REJECTED]
        if rejected.isin(checks.UNEQUAL).any():
            survey = ", and weight_type='sampling' for survey weights" * (model.weights is not None)
            yield Caution(
                "The checks reject a common variance, so the classical errors, test and corrected "
                f"mean square may be far off. Use vcov='robust'{survey}."
            )
        if checks.IN_PAIRS in rejected:
            yield Caution(
                "In the order of the rows, a pair's errors are correlated, so standard errors are "
                "off and persistence passes for match effects. Give time=, the column of dates."
            )
        if p_values.get(checks.SHAPE, 1.0) < REJECTED_SHAPE:
            yield Caution(
                "Errors persist for longer than an AR(1) allows, as a random walk plus noise does, "
                "so match effects cannot be told from persistence. Do not read the test or the "
                "match variance as evidence of them, unless covariates can take up the drift."
            )
        elif p_values.get(checks.FOLLOWS, 1.0) < REJECTED_FOLLOWS:
            yield Caution(
                "Errors carry over to a left agent's next pair less than this fit assumes, so it "
                "takes noise for match effects. If they start afresh, use errors_follow='pair'; if "
                "they are a random walk, no option tells them from match effects."
            )
        elif checks.ACROSS_PAIRS in rejected and not (model.timing and model.timing.follows_left):
            yield Caution(
                "Errors are correlated from one of a left agent's pairs to the next, which biases "
                "the corrected figures. If they persist, give time= and errors_follow='left'."
            )

    def _on_persistence(self) -> Iterator[str]:
        model = self.model
        if not model.clusters_covered:
            yield Caution(
                "Clusters apply to the covariates' errors only, since an error that a pair's rows "
                "share cannot be told from its match effect. If errors persist, give time=."
            )
        if model.timing is not None and self.within.count.max() < 3:
            yield Caution(
                "No pair has three rows, so the persistence of errors is taken to be zero, and any "
                "that there is passes for match effects. Read those as an upper bound."
            )
        elif model.timing is not None and model.noise.rho in (LOWEST_RHO, HIGHEST_RHO):
            yield Caution(
                f"The errors' AR(1) coefficient is at its limit of {model.noise.rho}, so the "
                "corrections for noise are unreliable. Look for a trend that the covariates miss."
            )

    def _assumption(self) -> str:
        model = self.model
        if model.vcov == "classical":
            scaled = ", divided by the weight" * (model.weights is not None)
            return (
                f"Inference takes the errors to be independent, with one variance{scaled}. For "
                "unequal noise use vcov='robust', and for errors that persist, time=."
            )
        errors = "errors to be independent"
        if model.timing is not None:
            errors = f"errors to be AR(1) within a {model.timing.unit}"
            errors += ", by which the covariates' errors are clustered" * (not model.clusters)
            if not model.timing.follows_left:
                errors += ". If they persist across pairs, it corrects too much: see errors_follow"
            if not checks.can_check_shape(model):
                errors += ". Spells are too short to check that, so a random walk would go unseen"
        borrowing = " A pair seen once borrows its right agent's variance."
        return (
            f"Inference on match effects gives each pair its own variance, and takes {errors}."
            + borrowing * bool(np.any(~model.repeated & ~self.graph.bridge))
        )


def describe(notes: Notes, coef: pd.DataFrame, figures: dict[str, pd.DataFrame]) -> Summary:
    model, graph, within, labels = notes.model, notes.graph, notes.within, notes.model.labels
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
    unshown: dict[str, object] = {"Rows dropped": model.account.n_dropped}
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
    for name, base in model.account.bases.items():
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
        tables["Best and worst matches"] = extremes.astype(dict.fromkeys(list(extremes)[:-2], str))
    if len(p_values := notes.p_values):
        tables["Checks of the noise"] = p_values.round(4).rename_axis("check").to_frame("p_value")
    layout = [*header, *figures, *facts, *tables]
    if len(coef):
        tables = {f"Covariates {errors}": coef.drop(columns=["statistic", "p_value"])} | tables
    title, said = f"Match effects on {model.outcome}", list(dict.fromkeys(notes.on_all()))
    return Summary(title, header | facts | unshown, tables | figures, said, layout)
