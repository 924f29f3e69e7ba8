"""Simulated panels of workers and firms, and a placebo for the test of match effects."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...effects import leave_out_set, match_effects
from ...errors import InferenceWarning, InputError
from ...inputs import as_pandas, require_columns
from .experiments import QUALITY_SD

WORKER_SD = 1.0  # the standard deviation of the workers' effects
FIRM_SD = 0.5
SORTING = 0.5  # job offers are ranked by this multiple of ability plus a standard normal draw
# On the baseball data, the placebo's conclusion is the same with 3 or 6 periods, and with a
# probability of 0.2 or 0.5.
PLACEBO_PERIODS = 4  # the shortest spell that can be cut into two runs of two periods each
PLACEBO_MOVES = 0.35  # the chance that a period starts a new run


@dataclass(frozen=True)
class Errors:
    """The distribution of a simulated panel's errors.

    An error's standard deviation is the product of three factors: one for its firm, one for its
    pair, and one for the length of its spell. The first two are log-normal.
    """

    by_firm: float = 0.0  # the standard deviation of the logarithm of the firm's factor
    by_pair: float = 0.0  # the same for the pair's factor
    by_length: tuple[float, ...] = (1.0,)  # the factor in spells of 1, 2, ... years, and longer
    rho: float = 0.0  # the AR(1) coefficient
    follows_worker: bool = False  # whether errors persist from one job to the next
    t_df: int = 0  # if positive, errors follow Student's t with these degrees of freedom
    weights: float = 0.0  # the standard deviation of the logarithm of a worker's sampling weight

    def options(self, robust: bool) -> dict[str, Any]:
        """Return the arguments of the classical fit, or of a robust fit that suits the errors."""
        options: dict[str, Any] = {"weights": "weight"} if self.weights else {}
        if robust:
            options["vcov"] = "robust"
            options["weight_type"] = "sampling" if self.weights else "precision"
            options["time"] = "year" if self.rho else None
            options["errors_follow"] = "left" if self.follows_worker else "pair"
        return options


ERRORS = {
    "Equal": Errors(),
    "By firm": Errors(by_firm=0.5),
    "Short spells noisier": Errors(by_length=(2.0, 1.5, 1.0)),
    "Sampling weights": Errors(weights=0.8),
    "AR(1) of 0.3": Errors(rho=0.3),
    "AR(1) of 0.7": Errors(rho=0.7),
    "AR(1) of 0.3, by firm": Errors(rho=0.3, by_firm=0.5),
    "AR(1) of 0.7, across jobs": Errors(rho=0.7, follows_worker=True),
    "By pair": Errors(by_pair=0.5),
    "Fat tails": Errors(t_df=3),
}


def simulate_panel(
    rng: np.random.Generator,
    errors: str = "Equal",
    workers: int = 500,
    firms: int = 30,
    years: int = 8,
    moves: float = 0.2,
) -> pd.DataFrame:
    """Return a panel with one row per worker and year: the wage and the true value of its parts.

    Each year a worker takes a new job with probability ``moves``. Abler workers tend to join
    better firms, but match quality and noise play no part in who goes where.
    """
    kind = ERRORS[errors]
    shape = (workers, years)
    worker, year = np.indices(shape)
    alpha = rng.normal(size=workers)
    beta = np.sort(rng.normal(size=firms))
    firm = _careers(rng, alpha, firms, years, moves)
    _, pair, length = np.unique(worker * firms + firm, return_inverse=True, return_counts=True)
    pair = pair.reshape(shape)

    noise = _unit_noise(rng, kind, pair)
    # If a factor's logarithm is normal with mean −s² and variance s², its mean square is one.
    by_length = np.take(kind.by_length, length - 1, mode="clip")
    by_pair = rng.lognormal(-(kind.by_pair**2), kind.by_pair, len(length))
    by_firm = rng.lognormal(-(kind.by_firm**2), kind.by_firm, firms)
    sd = (by_length * by_pair)[pair] * by_firm[firm]
    columns = {
        "worker": worker,
        "firm": firm,
        "year": year,
        "weight": rng.lognormal(0, kind.weights, workers)[worker],
        "alpha": WORKER_SD * alpha[worker],
        "beta": FIRM_SD * beta[firm],
        "quality": QUALITY_SD * rng.normal(size=len(length))[pair],
        "noise": sd * noise,
        "noise_sd": sd,
    }
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return data.assign(wage=data["alpha"] + data["beta"] + data["quality"] + data["noise"])


def _careers(
    rng: np.random.Generator, alpha: np.ndarray, firms: int, years: int, moves: float
) -> np.ndarray:
    """Return each worker's firm in each year. Firms are numbered from the worst to the best."""
    workers = len(alpha)
    job = (rng.random((workers, years)) < moves).cumsum(axis=1)
    # Every job that a worker might hold is ranked, and each firm gets an equal band of the ranks.
    appeal = SORTING * alpha[:, None] + rng.normal(size=(workers, years + 1))
    rank = appeal.ravel().argsort().argsort().reshape(appeal.shape)
    firm_of_job = rank * firms // appeal.size
    return np.take_along_axis(firm_of_job, job, axis=1)


def _unit_noise(rng: np.random.Generator, kind: Errors, pair: np.ndarray) -> np.ndarray:
    """Return errors of variance 1, by worker and year, with the tails and AR(1) of ``kind``."""
    noise = rng.normal(size=pair.shape)
    if kind.t_df:
        noise *= np.sqrt((kind.t_df - 2) / rng.chisquare(kind.t_df, pair.shape))
    if kind.rho:
        # The correlations of all a worker's years, so that a return to a firm resumes its series.
        same_pair = pair[:, :, None] == pair[:, None, :]
        linked = kind.follows_worker | same_pair
        years = range(pair.shape[1])
        lags = np.abs(np.subtract.outer(years, years))
        root = np.linalg.cholesky(linked * kind.rho**lags)
        noise = np.einsum("wst,wt->ws", root, noise)
    return noise


def noise_trial(
    rng: np.random.Generator, errors: str, told: str | None = None, **size: int
) -> list[dict[str, Any]]:
    """Simulate one panel, and return one row each for classical and robust inference on it.

    The robust fit takes the options that suit the errors named by ``told``, which by default are
    the true ones. Each row holds:

    - ``coverage``: the share of 95% intervals that cover the true match effect, without bridges.
    - ``noisiest``: the same share among the noisiest quarter of those pairs.
    - ``size``, ``power``: 1 if the test rejects at 5% without and with match effects, respectively.
    - ``bias``: the relative error of the corrected mean square of the match effects.
    """
    data = simulate_panel(rng, errors, **size)
    data["null_wage"] = data["wage"] - data["quality"]
    # A pair counts as noisy if its errors' standard deviation or its sampling weight is large.
    row_scale = data["noise_sd"] * data["weight"]
    pair_scale = row_scale.groupby([data["worker"], data["firm"]]).mean()
    rows = []
    for method in "classical", "robust":
        options = ERRORS[told or errors].options(robust=method == "robust")
        fit = match_effects(data, "wage", "worker", "firm", **options)
        null = match_effects(data, "null_wage", "worker", "firm", **options)
        # A panel is kept in the study even if its fit gives a warning.
        with warnings.catch_warnings(action="ignore", category=InferenceWarning):
            table = fit.inference()
            corrected = fit.variance()["corrected"]
            size_p = null.test()["p_value"]
            power_p = fit.test()["p_value"]
        # The estimator is linear, so the estimates without match effects are its errors.
        mu = table["estimate"] - null.matches["estimate"]
        on_cycle = ~table["bridge"].to_numpy()
        covered = mu.between(table["lower"], table["upper"])[on_cycle]
        scale = pair_scale.to_numpy()[on_cycle]
        noisiest = scale >= np.quantile(scale, 0.75)
        rows.append(
            {
                "method": method,
                "coverage": covered.mean(),
                "noisiest": covered[noisiest].mean(),
                "size": float(size_p < 0.05),
                "power": float(power_p < 0.05),
                "bias": corrected / np.mean(mu**2) - 1,
            }
        )
    return rows


def true_parts(data: pd.DataFrame) -> pd.Series:
    """Return the true values of the components of ``decomposition()`` in a simulated panel."""
    names = {"alpha": "left", "beta": "right", "quality": "match", "noise": "noise"}
    parts = data[list(names)].var(ddof=0).rename(names)
    parts["sorting"] = 2 * data["alpha"].cov(data["beta"], ddof=0)
    return parts[["left", "right", "sorting", "match", "noise"]]


def mobility_trial(
    rng: np.random.Generator, errors: str = "Equal", **design: Any
) -> list[dict[str, Any]]:
    """Simulate a panel, and decompose the variance on its leave-one-out connected set.

    The result has one row per component, with its estimates and its true value, ``truth``.
    """
    panel = simulate_panel(rng, errors, **design)
    data = leave_out_set(panel, "worker", "firm")
    options = ERRORS[errors].options(robust=True)
    fit = match_effects(data, "wage", "worker", "firm", **options)
    with warnings.catch_warnings(action="ignore", category=InferenceWarning):
        table = fit.decomposition().assign(truth=true_parts(data))
    return table.reset_index(names="source").to_dict("records")


def placebo_trial(
    rng: np.random.Generator,
    baseball: pd.DataFrame,
    fits: dict[str, dict[str, Any]],
    *,
    y: str = "ops",
    left: str = "player",
    right: str = "team",
    time: str = "year",
) -> list[dict[str, Any]]:
    """Run the test for match effects once on a placebo, in which the partners are made up.

    Each real pair with four periods or more becomes a left agent of its own. Its periods are cut
    into consecutive runs: each period after the first starts a new run with probability 0.35.
    Every run gets a made-up partner, drawn at random from as many as the panel has real ones.

    The made-up pairs have no match effects, because a real pair's match effect is constant and is
    absorbed by the new left agent's effect. But they keep the serial correlation of the real
    errors. So a test that suits those errors rejects in about 5% of placebos. If it rejects in a
    large share of them, its rejection on the real pairs is no evidence of match effects.

    Parameters
    ----------
    rng : numpy.random.Generator
        The source of the random runs and their partners.
    baseball : DataFrame
        Any panel with one row per pair and period. This name and the default column names are
        those of the book's example. If a pair has several rows in a period, average them first.
    fits : dict of dict
        For each fit, its name and its keyword arguments for :func:`~matchid.match_effects`, as in
        ``{"Classical": {}, "AR(1)": {"time": "year"}}``. All the fits see the same placebo. The
        extra entry ``"shuffle": True`` makes a control: it reorders each agent's made-up partners
        at random across the periods, so that serial correlation cannot pass for match effects.
    y : str, default "ops"
        The column of the outcome.
    left, right : str, default "player" and "team"
        The columns of the two sides' IDs, one column for each side.
    time : str, default "year"
        The column of numbers or dates that puts a pair's rows in order. It is not passed on to
        the fits, so a fit that should allow for AR(1) errors needs its own ``"time"`` entry.

    Returns
    -------
    list of dict
        One dict per fit. :func:`~matchid.montecarlo.replicate` and ``pandas.DataFrame`` turn
        them into rows with these columns:

        - ``fit``: the name of the fit.
        - ``F``: the statistic of :meth:`~matchid.MatchEffects.test`.
        - ``rejects``: whether its p-value is below 0.05.

    Raises
    ------
    InputError
        If a column is missing, or no pair has four periods.

    See Also
    --------
    matchid.MatchEffects.test : The test whose rate of false rejections the placebo measures.
    matchid.montecarlo.replicate : Repeats the placebo with independent random numbers.

    Notes
    -----
    All the placebos reuse one panel's errors, so their rate of rejection varies from panel to
    panel, however many are run. With a correct model it averages about 5%, but can reach 20%.

    The placebo uses the long spells alone, so it cannot show that short spells are noisier. Nor
    does it reproduce the way in which a real partner's shocks are shared among that partner's
    pairs. The placebo fits' inference warnings are silenced.

    Examples
    --------
    With made-up airlines, the classical test nearly always finds match effects. The test that
    allows for AR(1) errors seldom does.

    >>> import matchid
    >>> from matchid.montecarlo import replicate
    >>> from matchid.replication.effects import placebo_trial
    >>> flights = matchid.load_dataset("flights")
    >>> fits = {"Classical": {}, "AR(1)": {"time": "month"}}
    >>> def trial(rng):
    ...     return placebo_trial(
    ...         rng, flights, fits,
    ...         y="delay", left="route", right="airline", time="month",
    ...     )
    >>> runs = replicate(trial, 20, seed=0, workers=1)
    >>> runs.groupby("fit")["rejects"].mean().to_dict()
    {'AR(1)': 0.0, 'Classical': 1.0}
    """
    panel = as_pandas(baseball)
    require_columns(panel, [y, left, right, time])
    spell = panel.groupby([left, right], observed=True).ngroup()
    periods = spell.map(spell.value_counts())
    data = panel.assign(**{left: spell})[periods >= PLACEBO_PERIODS].sort_values([left, time])
    if data.empty:
        raise InputError(
            f"No pair has {PLACEBO_PERIODS} periods or more, which the placebo needs in order to "
            "split a pair among made-up partners. Use a longer panel, or shorter periods."
        )

    moves = rng.random(len(data)) < PLACEBO_MOVES
    starts_spell = data[left].diff() != 0
    run = np.cumsum(moves | starts_spell)
    in_runs = rng.integers(panel[right].nunique(), size=run.max() + 1)[run]
    shuffled = in_runs[np.lexsort((rng.random(len(data)), data[left]))]

    rows = []
    for name, given in fits.items():
        options = dict(given)
        partner = shuffled if options.pop("shuffle", False) else in_runs
        made_up = data.assign(**{right: partner})
        with warnings.catch_warnings(action="ignore", category=InferenceWarning):
            test = match_effects(made_up, y, left, right, **options).test()
        rows.append({"fit": name, "F": test["statistic"], "rejects": test["p_value"] < 0.05})
    return rows
