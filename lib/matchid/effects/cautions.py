"""The warnings that come with a fit's figures, and the notes of its summary.

A caution gives its cause and then its remedy, which must be one that this fit can follow and has
not. Where there is none, it says that no option helps.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from ..display import Caution
from ..inputs import listed
from . import checks
from .collinear import DROPPING_NORMALISES
from .correction import plug_in_figures
from .decomposition import SOURCES
from .model import Model
from .noise import HIGHEST_RHO, LOWEST_RHO
from .sample import describe_dropped
from .within import ByPair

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
# Where the outcome takes few values, duplicates cannot be told from ties.
NOT_DUPLICATES = "First make sure that no rows are duplicated, which fails this check too."
IMPRECISE = Caution(
    "The covariates vary so little within pairs, apart from each other, that the sampling error "
    "of their coefficients inflates the estimated effects and their variances. Drop from x one "
    "that hardly changes within pairs, or is nearly collinear, or collinear but for rounding, "
    f"such as age or tenure beside year effects. {DROPPING_NORMALISES}"
)

# The levels of the checks. The study effects_warnings has their false alarms, and
# effects_persistence their power.
REJECTED = 0.001  # strict, since there are several checks
REJECTED_SHAPE = 0.01  # an AR(1) has fewer checks, and a miss costs more
REJECTED_FOLLOWS = 0.05  # this check is conservative

# A standard error against the one clustered by pair, as measured in the study effects_coefficients.
UNDERSTATED = 1.2  # a 95% interval that is too narrow by this factor covers 90%
SUSPECT = 1.1  # and by this factor 92.5%, which warns only if a check of the noise rejects too
BY_CHANCE = 0.025  # how often chance may carry some coefficient's ratio over its limit
ENOUGH_PAIRS = 50  # in effect. With fewer, chance alone passes UNDERSTATED more often than that

FEW_CLUSTERS = 30  # a rule of thumb, which draws only a note
FEW_EFFECTIVE = 10  # clusters or rows, below which 95% intervals cover about 90% at best
UNEVEN = 4  # normal covariates keep a third of the nominal count in effect, and should not warn
# With fewer clusters per coefficient, the robust F test rejected 12% to 17% of true hypotheses.
CLUSTERS_PER_COEFFICIENT = 2
LONE = 1.5  # an effective count that rounds to one

# Beyond these the decomposition's intervals miss their level, in the study effects_decomposition.
UNSTEADY = 0.45
FEW_CYCLES = 40

# What the error in the coefficients may add: as a share of a figure, and to a pair's level in units
# of a row's noise. Both are choices, far from sound data: none of 2,000 sound simulated panels
# reached half of the first, and their second was under 0.1.
INFLATED = 0.02
FRAGILE = 100
ROUNDING = 1e-12  # a share of the largest figure that is no more than rounding error


class Notes:
    """A fit's notes, by the numbers that they bear on. A check runs when it is first needed."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.within = model.within
        self.graph = model.graph

    @cached_property
    def p_values(self) -> pd.Series:
        return checks.noise_checks(self.model)

    def on_estimates(self) -> Iterator[str]:
        """What the fit itself warns of."""
        if "match" in self.model.arbitrary:
            yield self._redundant()
        if len(self.within.coef) and self.within.df_resid and self._fragility() > FRAGILE:
            yield IMPRECISE

    def on_coefficients(self) -> Iterator[str]:
        """What bears on the covariates' standard errors."""
        within = self.within
        if not len(within.coef):
            return
        yield from self._on_thin_variation()
        yield from self._on_composite_cluster()
        yield from self._on_exact_fit()
        if within.overlap_kept:
            yield (
                "A two-way variance came out negative, so the standard errors are the "
                "conservative ones that add the two one-way variances."
            )
        if within.n_clusters:
            yield from _on_few_clusters(min(within.n_clusters))
        elif within.by_pair is not None and not within.is_exact_fit:
            for caution in self._on_unclustered(within.by_pair):
                yield self._duplicates or caution

    def on_inference(self) -> Iterator[str]:
        """What bears on the match effects' standard errors, test and corrected mean square."""
        model = self.model
        yield from self._on_exact_fit()
        yield from self._on_clusters()
        yield from self._on_rho()
        yield from self._on_many_coefficients()
        if not self._duplicates:
            yield from self._on_unequal_noise()
        yield from self._on_correlation()
        # The classical variance is assumed for all, so one repeated pair on a cycle is enough.
        pooled = model.vcov == "classical" and not self.graph.bridge[model.repeated].all()
        if model.repeated_graph is None and not pooled:
            yield Caution(
                "No cycle of the design is made of repeated pairs, so these data cannot separate "
                "match effects from noise, and pairs seen once are taken to be as noisy as others. "
                "No option helps, and short spells are often noisier, so read the match effects "
                "as an upper bound, or use a longer panel."
            )

    def on_decomposition(self) -> Iterator[str]:
        """The decomposition allows unequal noise, whatever the fit does."""
        yield from self._on_levels()
        yield from self._on_clusters()
        yield from self._on_rho()
        if self.model.repeated_graph is not None:
            yield from self._on_correlation()
            return
        cause = (
            "No cycle of the design is made of repeated pairs, so match quality cannot be "
            "separated from noise"
        )
        if self.graph.bridge.any():
            cause += ", and left is an upper bound, since it holds the stayers' match quality"
        yield Caution(
            f"{cause}. No option helps, so read the corrected noise as both together, or use a "
            "longer panel."
        )

    def on_intervals(self, errors: pd.DataFrame) -> Iterator[str]:
        """A figure whose error comes from a few directions is skewed, and its error unsteady."""
        cycles = (self.model.repeated_graph or self.graph).n_cycles
        weak = (errors["unsteadiness"] > UNSTEADY) | (cycles < FEW_CYCLES)
        if weak.any():
            yield Caution(
                f"The sampling error of {listed(errors.index, weak)} rests on few agents, cycles "
                "or links between parts of the design, so the intervals can be too narrow or far "
                "too wide. No option helps, so take them as a rough guide, or use a larger or "
                "better connected sample."
            )

    def on_all(self) -> Iterator[str]:
        """What the summary says."""
        account = self.model.account
        graph = self.graph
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
        yield from self.on_estimates()
        yield from self._on_levels()
        yield from self.on_coefficients()
        yield self._assumption() if self.within.df_resid else NO_REPEATS
        if self.within.df_resid and graph.n_cycles:
            yield from self.on_inference()

    # The covariates, and what they do to the pairs' levels.

    def _redundant(self) -> str:
        """Which levels were dropped. It is a caution if some effects hang on that choice."""
        left, right = self.model.labels.titles
        titles = {"left": left, "right": right, "match": "match"}
        effects = {side: f"the {title} effects" for side, title in titles.items()}
        moved = " and ".join(effects.pop(side) for side in self.model.arbitrary)
        rest = " or ".join(effects.values())
        dropped = f"Dropped as redundant, and so given no effect: {listed(self.within.redundant)}"
        if not moved:
            return f"{dropped}. No other choice would change {rest}."
        if rest:
            moved += f", but not {rest}"
        moved += ". The variance decomposition depends on that choice too"
        if "match" in self.model.arbitrary:
            moved += (
                ", as do the match effects' intervals and mean square. The classical F test does "
                "not, and the robust F test is not available"
            )
        return Caution(
            f"{dropped}; another choice would change {moved}. Merge with another any level that "
            "no pair enters or leaves, or drop from x one of two covariates that overlap, as age "
            f"and year do. {DROPPING_NORMALISES}"
        )

    def _fragility(self) -> float:
        """The variance that the error in the coefficients adds to a level, over a row's noise.

        It is tr((X'X)⁻¹ S) times a row's mean weight, where S holds the second moments of the
        pairs' means of x, which are centred already.
        """
        within = self.within
        S = within.x_mean.T @ within.x_mean / self.graph.n_pairs
        return np.sum(within.inverse @ within.inverse.T * S) * within.mean_weight

    def _on_levels(self) -> Iterator[str]:
        """Whether the pairs' levels hang on a dropped level, or on an imprecise coefficient."""
        within = self.within
        if within.redundant:
            yield self._redundant()
        if not (len(within.coef) and within.df_resid and self.graph.n_cycles):
            return
        # Move the coefficients by one standard error, in the way that spreads the levels most.
        moves = np.linalg.solve(within.root.T, within.x_mean.T) * within.noise**0.5
        spread = np.atleast_2d(np.cov(moves, aweights=within.weight))
        widest = np.linalg.eigh(spread)[1][:, -1]
        added = plug_in_figures(self.model, widest @ moves)
        whole = plug_in_figures(self.model, within.level)

        # A variance over P pairs has a relative sampling error of the order of 1 / √P anyway.
        limit = max(INFLATED, self.graph.n_pairs**-0.5) * whole + ROUNDING * whole.max()
        if np.delete(added > limit, SOURCES.index("sorting")).any():
            yield IMPRECISE

    # The covariates' standard errors.

    def _on_thin_variation(self) -> Iterator[str]:
        """A coefficient that rests on few clusters fits their errors, and hides them."""
        within = self.within
        nominal = np.array(within.n_clusters or [within.count[self.model.repeated].sum()])
        needed = np.clip(nominal / UNEVEN, LONE, FEW_EFFECTIVE)
        thin = (within.effective < needed[:, None]).any(axis=0)
        if thin.any():
            yield Caution(
                f"Few {'clusters' if within.n_clusters else 'rows'} carry the variation in "
                f"{listed(within.names, thin)} (in effect as few as "
                f"{within.effective[:, thin].min():.1f}), as when a level is rare, a few values "
                "are extreme or few are treated, so the standard error tends to be too small. "
                "Merge a rare level with another; otherwise no option helps, so compare the "
                "estimate with placebos."
            )

    def _on_many_coefficients(self) -> Iterator[str]:
        """The match effects carry the coefficients' error, which a sandwich then understates."""
        n_clusters = min(self.within.n_clusters, default=np.inf)
        n_coefficients = len(self.within.coef)
        if n_clusters < CLUSTERS_PER_COEFFICIENT * n_coefficients:
            yield Caution(
                f"The fit has {n_coefficients:,} coefficients and only {n_clusters:,} clusters, so "
                "it understates their sampling error. The F test then rejects too often, and the "
                "match effects' standard errors are too small. Use fewer covariates, as by merging "
                "categories, or leave out time and cluster if the errors are independent."
            )

    def _on_composite_cluster(self) -> Iterator[str]:
        model = self.model
        if model.vcov != "clustered":
            return
        (columns,) = model.clusters
        if len(columns) == 1 or columns in (model.labels.left.columns, model.labels.right.columns):
            return
        remedy = "If that is meant, make one column of the combinations"
        if len(columns) == 2:
            remedy += "; otherwise use vcov='two-way'"
        yield Caution(
            f"A cluster is one combination of {listed(columns)}, which is not two-way clustering "
            f"and can give far smaller standard errors. {remedy}."
        )

    def _on_unclustered(self, by_pair: ByPair) -> Iterator[str]:
        """Set the classical or robust standard errors against those clustered by pair.

        If the former is right, the squared ratio is about χ²(G) / G for a coefficient that rests
        on G pairs. Where G is small or the ratio is in between, the slower checks of the noise,
        which pool all the pairs, decide.
        """
        within = self.within
        G = np.maximum(by_pair.effective, 1)
        ratio = np.sqrt(by_pair.variance / within.covariance.diagonal())
        by_chance = np.sqrt(special.chdtri(G, BY_CHANCE / len(G)) / G)
        understated = ratio > np.maximum(UNDERSTATED, by_chance)
        doubtful = (ratio > SUSPECT) | (G < ENOUGH_PAIRS)
        if understated.any():
            yield Caution(
                f"The {self.model.vcov} standard error of {listed(within.names, understated)} is "
                "too small, as under heteroskedasticity or serial correlation: clustered by pair, "
                f"it is up to {ratio[understated].max():.1f} times as large. {self._use_clusters()}"
            )
        elif doubtful.any() and self._rejects(*checks.ON_COEFFICIENTS):
            yield Caution(
                "The checks of the noise find heteroskedasticity or serial correlation, so the "
                f"{self.model.vcov} standard error of {listed(within.names, doubtful)} may be too "
                f"small. {self._use_clusters()}"
            )

    def _use_clusters(self) -> str:
        """Either side's agents hold whole pairs. The side with more gives more clusters."""
        model = self.model
        n_left = len(np.unique(self.graph.left[model.repeated]))
        n_right = len(np.unique(self.graph.right[model.repeated]))
        columns = (model.labels.left if n_left >= n_right else model.labels.right).columns
        cluster = columns[0] if len(columns) == 1 else columns
        return (
            "Give time=, the column of dates, which clusters by pair, or use vcov='clustered' "
            f"with cluster={cluster!r}."
        )

    # The noise.

    def _rejects(self, *names: str, level: float = REJECTED) -> bool:
        """Whether any of these checks was made, and rejects."""
        return any(self.p_values.get(name, 1.0) < level for name in names)

    @cached_property
    def _duplicates(self) -> Caution | None:
        """Duplicated rows also fail the checks of the noise, whose remedies would not cure them."""
        copies = checks.copied_rows(self.model)
        if not copies:
            return None
        return Caution(
            f"The data seem to hold duplicated rows: {copies:,} rows have the same pair, outcome "
            "and covariates as another row. They make the noise look smaller than it is, so "
            "standard errors are too small, and the F test and the corrected variances find match "
            "effects that are not there. Remove the copies, as with data.drop_duplicates(). If the "
            "rows are real, such as a wage that did not change, give time=, the column of dates."
        )

    def _on_exact_fit(self) -> Iterator[str]:
        if self.within.is_exact_fit and self.within.df_resid:
            yield Caution(
                "The outcome has no noise within pairs, so the standard errors are zero. No "
                "option helps: look for duplicated rows, or a covariate that determines the "
                "outcome."
            )

    def _on_unequal_noise(self) -> Iterator[str]:
        if not self._rejects(*checks.UNEQUAL):
            return
        remedy = "Use vcov='robust'"
        if self.model.weights is not None:
            remedy += ", and weight_type='sampling' for survey weights"
        yield Caution(
            "The checks reject a common variance of normal errors, so under this "
            "heteroskedasticity, or fat tails, the match effects' classical standard errors, test "
            f"and corrected mean square may be far off. {remedy}. {NOT_DUPLICATES}"
        )

    def _on_correlation(self) -> Iterator[str]:
        if self._duplicates:
            yield self._duplicates
        elif self._rejects(checks.IN_PAIRS):
            yield Caution(
                "In the order of the rows, a pair's errors are correlated, and such serial "
                "correlation biases the match effects' standard errors, test and variance. Give "
                "time=, the column of dates; if the rows have no dates, no option helps. "
                f"{NOT_DUPLICATES}"
            )
        if self._rejects(checks.SHAPE, level=REJECTED_SHAPE):
            yield Caution(
                "Errors persist for longer than an AR(1) allows, as a random walk plus noise does, "
                "so match effects cannot be told from persistence. No option helps, unless "
                "covariates in x can take up the drift, so do not read the test or the match "
                "variance as evidence of match effects."
            )
        elif self._rejects(checks.FOLLOWS, level=REJECTED_FOLLOWS):
            yield Caution(
                "Errors carry over to a left agent's next pair less than this fit assumes, so it "
                "takes noise for match effects. If they start afresh, use errors_follow='pair'; if "
                "they are a random walk, no option helps."
            )
        elif self._rejects(checks.ACROSS_PAIRS) and not self.model.follows_left:
            yield Caution(
                "Errors are correlated from one of a left agent's pairs to the next, which biases "
                f"the corrected figures. {self._follow_left().capitalize()}."
            )

    def _follow_left(self) -> str:
        """How to allow for errors that a left agent's pairs share, if this fit can."""
        timing = self.model.timing
        if timing is None:
            return (
                "if they persist over time, and a left agent has one partner at a time, give "
                "time= and errors_follow='left'; otherwise no option helps"
            )
        if timing.has_overlaps:
            return "no option helps, since some left agents have several partners at one date"
        return "if they persist over time, use errors_follow='left'; otherwise no option helps"

    def _on_clusters(self) -> Iterator[str]:
        """Clusters say that errors are correlated, which the noise model may not allow."""
        model = self.model
        cause = "Clusters apply to the covariates' standard errors only, so these figures take"
        independent = "If they are independent, fit without clusters for these figures"
        if model.clusters_span == "pair" and model.timing is None:
            yield Caution(
                f"{cause} a pair's errors to be independent. {independent}; if they persist, give "
                "time=, the column of dates."
            )
        elif model.clusters_span == "left" and not model.follows_left:
            yield Caution(
                f"{cause} the errors of a left agent's pairs to be independent. {independent}; "
                f"{self._follow_left()}."
            )
        elif model.clusters_span == "market":
            yield Caution(
                f"{cause} different left agents' errors to be independent. {independent}; "
                "otherwise no option helps."
            )

    def _on_rho(self) -> Iterator[str]:
        model = self.model
        if model.timing is None:
            return
        if self.within.count.max() < 3:
            yield Caution(
                "No pair has three rows, so the errors' serial correlation is taken to be zero, "
                "and any that there is passes for match effects. No option helps, so read those "
                "as an upper bound, or use a longer panel."
            )
        elif model.noise.rho in (LOWEST_RHO, HIGHEST_RHO):
            yield Caution(
                f"The errors' AR(1) coefficient is at its limit of {model.noise.rho}, so the "
                "corrections for noise are unreliable. Add to x any trend or seasonal pattern "
                "that the pairs share; if each has its own, no option helps."
            )

    def _assumption(self) -> str:
        """What inference on the match effects assumes about the noise."""
        model = self.model
        timing = model.timing
        if model.vcov == "classical":
            scaled = "" if model.weights is None else ", divided by the weight"
            return (
                f"Inference takes the errors to be independent, with one variance{scaled}. For "
                "heteroskedasticity use vcov='robust', and for serial correlation, time=."
            )
        text = "Inference on match effects gives each pair its own variance, and takes errors to be"
        if timing is None:
            text += " independent."
        else:
            text += f" AR(1) within a {timing.unit}"
            if not model.clusters:
                text += ", by which the covariates' standard errors are clustered"
            text += "."
            if not (timing.follows_left or timing.has_overlaps):
                text += " If they persist across pairs, it corrects too much: see errors_follow."
            if not checks.can_check_shape(model):
                text += " Spells are too short to check that, so a random walk would go unseen."
        if np.any(~model.repeated & ~self.graph.bridge):
            text += " A pair seen once borrows its right agent's variance."
        return text


def _on_few_clusters(count: int) -> Iterator[str]:
    note = (
        f"With so few clusters ({count}), clustered standard errors tend to be too small. Use "
        "finer clusters if errors are independent across those; otherwise no option helps, so "
        "check a close result with a wild cluster bootstrap."
    )
    if count < FEW_EFFECTIVE:
        yield Caution(note)
    elif count < FEW_CLUSTERS:
        yield note
