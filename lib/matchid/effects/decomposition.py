"""The variance of the outcome by source, with the leave-out correction for limited mobility.

A pair's level is taken to be ``α + β + q``, where the match quality q is independent across
pairs, with variance τ². Each plug-in figure is a quadratic form in the levels. So its bias is a
sum over pairs: the variance of the pair's q and mean error, times a gain that the design fixes.
"""

from functools import cached_property

import numpy as np
import pandas as pd

from ..errors import InferenceWarning, InputError
from ..inputs import Columns, as_pandas, require_columns, warn
from .diagonals import inner_variance_gains, jackknife, leverages, on_all_pairs, residual_share
from .graph import PairGraph, pair_graph, renumber
from .labels import agent_codes, side_columns
from .model import Model
from .noise import NUDGE, PRIOR_DF, Noise
from .twoway import EXACT_TOLERANCE, PROJECTION_TOLERANCE, TOLERANCE, TwoWay, ratio, split_levels

SOURCES = ["left", "right", "sorting", "match", "noise"]
FEW_SINGLE = 10
ERROR_DRAWS = 20


def leave_out_set(data: pd.DataFrame, left: Columns, right: Columns) -> pd.DataFrame:
    """The rows on which the leave-out correction of :meth:`MatchEffects.decomposition` exists.

    They are the largest set of rows that form one connected design, which stays connected when
    any one left agent is left out. So an agent who alone links two parts keeps the pairs in one
    of them. Left agents with a single row go, with a warning if they are many, as do rows with no
    ID. Drop the rows that lack an outcome or a covariate first, or the fit will lose them later.

    Parameters
    ----------
    data : DataFrame
    left, right : str or list of str
        Each side's ID. ``left`` is the side that moves, such as workers.

    Returns
    -------
    DataFrame
        Those rows of ``data``, in their order and with their index. Polars frames stay polars.

    References
    ----------
    Kline, Saggio and Sølvsten (2020), "Leave-Out Estimation of Variance Components",
    *Econometrica* 88(5).

    Examples
    --------
    Only worker 3 links firm C to the others:

    >>> import pandas as pd
    >>> import matchid
    >>> jobs = pd.DataFrame({"worker": [1, 1, 2, 2, 3, 3], "firm": list("ABABBC")})
    >>> matchid.leave_out_set(jobs, "worker", "firm")["worker"].tolist()
    [1, 1, 2, 2]
    """
    if not isinstance(data, pd.DataFrame) and hasattr(data, "collect"):
        data = data.collect()  # a query's rows may come in another order each time it runs
    sides, frame = side_columns(left, right), as_pandas(data)
    require_columns(frame, [*sides[0], *sides[1]])
    codes = [agent_codes(frame, names)[0] for names in sides]
    keep = (codes[0] >= 0) & (codes[1] >= 0)
    if keep.any():
        graph, pair = pair_graph(*(renumber(side[keep])[1] for side in codes))
        keep[keep] = _leave_out_pairs(graph, np.bincount(pair))[pair]
    if not keep.any():
        raise InputError(
            "No part of the design stays connected when a left agent is left out. That takes "
            "agents who change partners in a loop, such as two workers seen at the same two firms. "
            "Check that left is the side that moves."
        )
    rows, partners = np.bincount(graph.left[pair]), np.bincount(graph.left)
    single, stayers = np.sum(rows == 1), np.sum((rows > 1) & (partners == 1))
    # Single rows are ordinary, unless they are very many or stand where the stayers should be.
    if single > max(np.clip(stayers, len(rows) / 20, len(rows) / 4), FEW_SINGLE):
        warn(
            f"{single:,} of {len(rows):,} left agents were dropped for having a single row, so a "
            "decomposition describes only the rest. If spells were collapsed to one row each, "
            "which loses every stayer, go back to a row a period.",
            InferenceWarning,
        )
    return data[keep] if isinstance(data, pd.DataFrame) else data.filter(keep)


def _leave_out_pairs(graph: PairGraph, count: np.ndarray) -> np.ndarray:
    """Blocks may hang together by right agents alone. So count a left agent anew in each of its
    blocks: every valid set then lies in one component, and each component is valid."""
    anew = pd.factorize(graph.left * (graph.block.max() + 1) + graph.block)[0]
    split, pair = pair_graph(anew, graph.right)
    component, usable = split.component[pair], ~graph.bridge | (count > 1)
    rows = np.bincount(component, usable * count) * (np.bincount(component, ~graph.bridge) > 0)
    return usable & (component == rows.argmax()) & rows.any()


def plug_in_figures(model: Model, level: np.ndarray) -> np.ndarray:
    """Left, right, sorting and match, if the levels were free of error."""
    parts, graph = split_levels(model.by_observations, level, by_weight=True), model.graph
    left, right = parts.left[graph.left], parts.right[graph.right]
    squares = [left**2, right**2, 2 * left * right, parts.match**2]
    return np.average(squares, axis=1, weights=model.within.weight)


class Decomposition:
    """The corrected figures, and on demand their sampling errors."""

    def __init__(self, model: Model) -> None:
        _require_leave_out(model)
        graph, within, two_way = model.graph, model.within, model.by_observations
        self.model, self.two_way = model, two_way
        self.share = within.weight / within.weight.sum()
        self.centre = self.share * ~graph.bridge / (self.share @ ~graph.bridge)
        self.match = two_way.effects(within.level)[2]
        unexplained = np.average(within.rows.residual**2, weights=within.rows.weight)
        plug_in = np.r_[plug_in_figures(model, within.level), unexplained]
        leverage, gain = leverages(two_way, model.draws), inner_variance_gains(two_way, model.draws)
        self.cycles, cycle_gain = _repeated_cycles(model, leverage)
        squares = self._on_cycles(within.level) @ within.level
        stayers, absorbed, felt = self._noise_parts(model.noise)
        # A level times its residual, over diag(M), is the level times its error when left out.
        products = (within.level - self.centre @ within.level) * self.match

        def corrected(leverage: np.ndarray, gain: np.ndarray, on_cycles: np.ndarray) -> np.ndarray:
            """The five sources, the left agents' with no τ² for stayers, and τ²."""
            diagonal, gains = self._gains(leverage, gain)
            bound = plug_in[:3] - gains @ (stayers + ratio(products, diagonal))
            bound[0] -= absorbed.sum()
            tau2 = (squares - on_cycles @ felt) / (on_cycles.sum() or np.inf)
            four = np.r_[bound, 0] + tau2 * self._loadings(gains)
            return np.r_[four, plug_in.sum() - four.sum(), bound[0], tau2]

        values, errors = jackknife(corrected, leverage, gain, cycle_gain)
        if self.cycles is None:
            values[3] = errors[3] = np.nan
        self.table = pd.DataFrame({"plug_in": plug_in, "corrected": values[:5]}, index=SOURCES)
        self.table.attrs = {
            "match_errors": model.draws.kind,
            "simulation_error": dict(zip(SOURCES, errors[:5].tolist(), strict=True)),
            "left_upper_bound": float(values[5]),
        }
        self.diagonal, self.gains = self._gains(leverage.mean(axis=0), gain.mean(axis=0))
        self.tau2, self.cycle_gain = max(values[6], 0.0), cycle_gain.mean(axis=0)
        self.per_square = self._loadings(self.gains) / (self.cycle_gain.sum() or np.inf)

    @cached_property
    def errors(self) -> pd.DataFrame:
        """By source, the ``std_error``, and the relative ``unsteadiness`` of its square.

        With g the gradient at the estimated levels and s their variances, ``g² @ s`` counts the
        part that is quadratic in the errors twice. We simulate that part, and take it off once.
        """
        model, spread, noise = self.model, self._level_variances(), self.model.noise
        slope = self._gradient(model.within.level, EXACT_TOLERANCE)
        rng = np.random.default_rng([model.draws.seed, 4])
        # Errors that follow the left agent cancel in part from what is quadratic in them.
        felt = np.maximum(spread - self._noise_parts(noise)[1] / self.share, 0.0)
        quadratic, again = np.zeros((2, ERROR_DRAWS, 4))
        for draw in range(ERROR_DRAWS):
            error = np.sqrt(felt) * rng.standard_normal(len(felt))
            change = self._gradient(error, PROJECTION_TOLERANCE)
            quadratic[draw], again[draw] = change**2 @ felt / 2, (slope + change) ** 2 @ spread
        variance = np.maximum(slope**2 @ spread - quadratic.mean(axis=0), quadratic.mean(axis=0))
        variance += [each @ noise.across(each) for each in slope]
        exposure = slope @ model.within.x_mean
        variance += np.sum(exposure @ model.within.covariance * exposure, axis=1)
        terms = self._noise_terms(noise)
        within_pairs = terms**2 @ (2 / (noise.spells.df + 2))
        if noise.rho_error is not None:
            by_rho = (self._noise_terms(noise.nudged()) - terms).sum(axis=1) / NUDGE
            error = noise.rho_error
            added = by_rho**2 * (error @ error) + 2 * by_rho * (terms @ error)
            within_pairs += np.maximum(added, -within_pairs / 2)
        variance = np.maximum(variance + within_pairs, 0.0)
        unsteadiness = ratio(again.std(axis=0), np.maximum(again.mean(axis=0), variance))
        table = pd.DataFrame(
            {"std_error": variance**0.5, "unsteadiness": unsteadiness}, SOURCES[:4]
        )
        bounds = ["match", "left"] if model.graph.bridge.any() else ["match"]
        return table.drop(bounds if self.cycles is None else [])

    def _gains(self, leverage: np.ndarray, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """diag(M), and what a unit of each level's variance adds to left, right and sorting."""
        two_way, share, (fitted, residual, product) = self.two_way, self.share, leverage
        movers, weight, rest = two_way.movers, two_way.weight, 1 - two_way.share
        # The two squares err together, so their ratio is steadier than either, and in range.
        diagonal = on_all_pairs(two_way, rest * residual / (fitted + residual))
        inner, sorting = np.zeros((2, len(share)))
        inner[movers] = weight**2 * gain
        sorting[movers] = share[movers] * (rest - diagonal[movers] + weight * product)
        sorting = 2 * (sorting - inner)
        sides = [share * (1 - share - diagonal) - inner - sorting, inner]
        return diagonal, np.array([*(sides[::-1] if two_way.flipped else sides), sorting])

    def _loadings(self, gains: np.ndarray) -> np.ndarray:
        """What a unit of τ² adds to each figure. Match too is a variance about the sample mean."""
        return np.r_[-gains @ self.model.graph.bridge, 1 - self.share @ self.share]

    def _noise_parts(self, noise: Noise) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By pair: a stayer's noise, the part that the left agent's effect absorbs when errors
        follow that agent, and what is left to be felt on the cycles of repeated pairs."""
        weight = self.model.within.weight
        absorbed = self.share * noise.filled() * (1 - noise.felt(weight))
        felt = noise.own * noise.felt(self.model.repeated * weight)
        return self.model.graph.bridge * noise.own, absorbed, felt

    def _noise_terms(self, noise: Noise) -> np.ndarray:
        """What each pair's estimated noise adds to each figure."""
        stayers, absorbed, felt = self._noise_parts(noise)
        terms = -np.outer(self.per_square, self.cycle_gain * felt)
        terms[:3] -= self.gains * stayers
        terms[0] -= absorbed
        return terms

    def _on_cycles(self, level: np.ndarray, tolerance: float = TOLERANCE) -> np.ndarray:
        """The weighted match effects of the repeated pairs alone, and zero for the others."""
        values, chosen = np.zeros(len(level)), self.model.repeated
        if self.cycles is not None:
            match = self.cycles.effects(level[chosen], tolerance)[2]
            values[chosen] = self.cycles.all_weight * match
        return values

    def _gradient(self, level: np.ndarray, tolerance: float) -> np.ndarray:
        """Of the four corrected figures, in each pair's level."""
        two_way, graph, movers = self.two_way, self.model.graph, self.two_way.movers
        left, right, match = two_way.effects(level, tolerance)
        left, right = left[graph.left], right[graph.right]
        left, right = (2 * self.share * (side - self.share @ side) for side in (left, right))
        sides = np.array([left, 0 * left, right]), np.array([0 * left, right, left])
        outer, inner = sides[::-1] if two_way.flipped else sides
        per_product = ratio(self.gains, self.diagonal)
        left_out = (per_product * (level - self.centre @ level))[:, movers] / two_way.weight
        left_out = two_way.demean(left_out.T)
        sums = np.transpose([np.bincount(two_way.all_inner, each) for each in inner - outer])
        effects = two_way.solve(sums + two_way.inner_sum @ left_out, tolerance)
        slope = np.outer(2 * self.per_square, self._on_cycles(level, tolerance))
        slope[:3] += outer - per_product * match + np.outer(per_product @ match, self.centre)
        slope[:3, movers] += two_way.weight * (two_way.spread(effects) - left_out).T
        return slope

    def _level_variances(self) -> np.ndarray:
        """One pair's is too rough to square, so it leans on those of like length and leverage."""
        within, noise, diagonal = self.model.within, self.model.noise, self.diagonal
        rough = np.where(noise.once, ratio(self.match**2, diagonal), noise.own + self.tau2)
        usual = noise.borrowed + self.tau2 if within.df_resid else np.ones(len(rough))
        quartiles = np.quantile(diagonal[diagonal > 0], [0, 0.25, 0.5, 0.75])
        like = 5 * np.minimum(within.count, 4) + np.searchsorted(quartiles, diagonal, "right")
        usual = usual * ratio(np.bincount(like, rough), np.bincount(like, usual))[like]
        df = np.maximum(noise.spells.df, 1)
        return (df * rough + PRIOR_DF * usual) / (df + PRIOR_DF)


def _repeated_cycles(model: Model, leverage: np.ndarray) -> tuple[TwoWay | None, np.ndarray]:
    """The repeated pairs' projection, and by batch what τ² adds to each one's weighted square."""
    chosen, two_way = model.repeated, model.by_observations
    gains = np.zeros((len(leverage), len(chosen)))
    if model.repeated_graph is None:
        return None, gains
    if not chosen.all():
        two_way = TwoWay(model.repeated_graph, model.within.weight[chosen])
        # Only sums of these leverages are used, which need far fewer draws.
        leverage = leverages(two_way, model.draws.fewer(4))
    for batch, fitted in enumerate(leverage[:, 0]):
        gains[batch, chosen] = two_way.all_weight * residual_share(two_way, fitted)
    return two_way, gains


def _require_leave_out(model: Model) -> None:
    graph = model.graph
    partners = np.bincount(graph.left)[graph.left]
    faults = {
        f"it has {graph.n_components:,} components, whose effects cannot be compared": (
            graph.n_components - 1
        ),
        "some movers' pairs are bridges": np.any(graph.bridge & (partners > 1)),
        "some left agents have a single row": np.any(~model.repeated & (partners == 1)),
    }
    if found := [fault for fault, present in faults.items() if present]:
        raise InputError(
            f"The leave-out correction does not exist on this design: {'; '.join(found)}. Fit "
            "again on matchid.leave_out_set(data, left, right), after dropping the rows that "
            "have a missing value or a zero weight."
        )
