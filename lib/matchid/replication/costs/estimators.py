"""The errors and coverage of maximum score and simulated moments in the note's markets."""

from collections.abc import Mapping, Sequence
from typing import Any
from warnings import catch_warnings

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ...errors import InferenceWarning, InputError
from ...montecarlo import accuracy, replicate
from ...score import max_score, simulated_moments
from .market import KAPPA, TERMS, pooled_table, simulate_market
from .trials import REPLICATIONS

TRUE_BETA2 = -2.0
MOMENTS = "simulated moments"
SCORE = "maximum score"
IR_WEIGHT = 100  # the λ of the note's Appendix B.2
DEFAULTS = {"shocks": "pair", "assumed": "normal", "observed": 1.0, "beta2": TRUE_BETA2}


def compare_estimators(
    designs: Sequence[Mapping[str, Any]],
    replications: int,
    *,
    intervals: bool = True,
    check: bool = False,
    workers: int | None = None,
) -> pd.DataFrame:
    """Estimate β₂ both ways in simulated markets of Case 2, with the unmatched and no prices.

    Maximum score is exact, with λ = 100. A market that simulated moments refuses is left out for
    both estimators.

    Parameters
    ----------
    designs : list of dict
        Each gives ``n``. It may give ``beta2`` and ``shocks``, as for :func:`simulate_market`, the
        distribution of shocks ``assumed`` by simulated moments, and the share of rows ``observed``.
    replications : int
        The number of markets for each design.
    intervals : bool
        Whether to find each estimator's default 95% interval, which takes most of the time.
    check : bool
        Whether to run the check of fit.
    workers : int, optional
        The number of parallel workers.

    Returns
    -------
    DataFrame
        One row per design, replication and ``estimator``, with the ``error`` in β₂. If asked for,
        it also has the interval's ``width``, whether it ``covered`` the truth, whether the Wald
        interval did (``wald_covered``), and whether the check ``rejected`` at 5%.

    Examples
    --------
    >>> from matchid.replication import costs
    >>> runs = costs.compare_estimators([{"n": 30}], 2, intervals=False, workers=1)
    >>> table = costs.performance(runs, ["n"])
    >>> table[["estimator", "markets"]].to_numpy().tolist()
    [['simulated moments', 2], ['maximum score', 2]]
    """
    options = {"intervals": intervals, "check": check}
    filled = [DEFAULTS | dict(design) | options for design in designs]
    runs = replicate(comparison_trial, replications, filled, workers=workers)
    return runs.drop(columns=[*options, "p_value"], errors="ignore")


def performance(runs: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    """Return each estimator's accuracy in the runs of :func:`compare_estimators`.

    There is one row per estimator and group of ``by``. It has the bias and RMSE, the rates of
    coverage and rejection, and the median width of the intervals.
    """
    keys = [*by, "estimator"]
    shares = runs.columns.intersection(["covered", "wald_covered", "rejected"])
    rows = []
    for values, group in runs.groupby(keys, sort=False):
        row = dict(zip(keys, values, strict=True))
        row["markets"] = len(group)
        row |= accuracy(group["error"])
        row |= group[shares].astype(float).mean().to_dict()
        row |= group.filter(["width"]).median().to_dict()
        rows.append(row)
    return pd.DataFrame(rows)


def comparison_trial(
    rng: np.random.Generator,
    n: int,
    beta2: float,
    shocks: str,
    assumed: str,
    observed: float,
    intervals: bool,
    check: bool,
) -> list[dict[str, Any]]:
    """Run one replication of :func:`compare_estimators`, and keep the check's ``p_value``."""
    data = simulate_market(n, 2, beta2, shocks=shocks, seed=rng).table("U")
    data = data[rng.random(len(data)) < observed]
    seed = int(rng.integers(2**32))
    with catch_warnings(action="ignore", category=InferenceWarning):
        try:
            # Simulated moments adds its own constant, c = κ β₂, to the two terms in traits.
            moments = simulated_moments(data, TERMS[2][:2], seed=seed, shocks=assumed)
        except InputError:  # a perfect fit, or hardly any matches
            return []
        constant = moments.estimates["constant"]
        if np.isnan(constant):  # nobody is unmatched
            return []
        score = max_score(data, TERMS[2], ir_weight=IR_WEIGHT)
        moments_row: dict[str, Any] = {"estimator": MOMENTS, "error": constant / KAPPA - beta2}
        score_row: dict[str, Any] = {"estimator": SCORE, "error": score.coef.iloc[1] - beta2}
        if intervals:
            moments_row |= _coverage(moments.conf_int(coefs=["constant"]).iloc[-1] / KAPPA, beta2)
            score_row |= _coverage(score.conf_int(seed=seed).iloc[-1], beta2)
            wald_half_width = ndtri(0.975) * moments.std_errors["constant"] / KAPPA
            moments_row["wald_covered"] = abs(moments_row["error"]) <= wald_half_width
        if check:
            p_value = moments.check()["p_value"].min()
            moments_row |= {"p_value": p_value, "rejected": p_value <= 0.05}
    return [moments_row, score_row]


def _coverage(interval: pd.Series, truth: float) -> dict[str, Any]:
    """Return whether a row of ``conf_int()`` covers the truth, and its width."""
    return {
        "covered": interval.lower <= truth <= interval.upper,
        "width": interval.upper - interval.lower,
    }


def measure_coverage(
    designs: Sequence[Mapping[str, Any]],
    replications: int = REPLICATIONS,
    workers: int | None = None,
) -> pd.DataFrame:
    """Measure the coverage of maximum score's default 95% intervals, in markets with β₂ = −2.

    Parameters
    ----------
    designs : list of dict
        Each gives ``case``, ``model``, ``ir_weight``, the number of ``markets`` and their size
        ``n``.
    replications : int
        The number of simulated data sets for each design.
    workers : int, optional
        The number of parallel workers.

    Returns
    -------
    DataFrame
        One row per design and ``quantity`` (beta1 or beta2), with the share of intervals that
        cover the truth (``coverage``), their median ``width`` and the estimates' ``bias``.

    Examples
    --------
    >>> from matchid.replication.costs import measure_coverage
    >>> design = {"case": 1, "model": "U", "ir_weight": 0, "markets": 1, "n": 30}
    >>> measure_coverage([design], replications=2, workers=1)["quantity"].tolist()
    ['beta1', 'beta2']
    """
    runs = replicate(coverage_trial, replications, designs, workers=workers)
    groups = runs.groupby([*designs[0], "quantity"], sort=False, as_index=False)
    return groups.agg(
        coverage=("covered", "mean"), width=("width", "median"), bias=("error", "mean")
    )


def coverage_trial(
    rng: np.random.Generator, case: int, model: str, ir_weight: float, markets: int, n: int
) -> list[dict[str, Any]]:
    """Run one replication of :func:`measure_coverage`."""
    drawn = [simulate_market(n, case, TRUE_BETA2, seed=rng) for _ in range(markets)]
    arguments = drawn[0].arguments(model) | {"data": pooled_table(drawn, model)}
    fit = max_score(**arguments, market="market", ir_weight=ir_weight)
    with catch_warnings(action="ignore", category=InferenceWarning):
        intervals = fit.conf_int(seed=int(rng.integers(2**32)))
    rows = []
    for k, truth in enumerate(drawn[0].truth):
        interval = intervals.iloc[k]
        error = interval.estimate - truth
        rows.append({"quantity": f"beta{k + 1}", **_coverage(interval, truth), "error": error})
    return rows
