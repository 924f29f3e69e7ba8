"""The note's numerical tools, as users call them: its likelihood, and its two searches."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...arrays import Floats
from ...display import Result, Summary
from ...errors import InputError
from ...inputs import Columns, check_count
from ..markets import check_market, draw_traits, outcomes
from ..model import SINGULAR, Model, Theta, build
from ..sample import column_names, read_sample
from ..specification import Specification
from ..system import nearest_image
from . import criterion

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# As shares of the valuations' size, and well beyond the optimisers' own error: how far apart two
# solutions must be to count as different, and how far a parameter must then move to be named.
_DIFFERENT = 1e-3
_MOVED = 1e-5
# Runs tie if their criteria agree to within the optimisers' own error:
_SAME_OUTCOMES = 1e-7  # Method 1's typical miss, as a share of an outcome's standard deviation
_SAME_LIKELIHOOD = 1e-9  # Method 2's mean log likelihood
_CLEARLY_BETTER = 1e-6  # a random start that beats the truth's by this much earns a note
# When Method 1 stops. The verdicts on the note's 18 specifications are insensitive to both.
_LAST_STEP = 1e-12  # as a share of the point's size
_EVALUATIONS = 50  # per parameter


@dataclass(frozen=True, repr=False, eq=False)
class Search(Result):
    """The outcome of a search for a second solution, by :func:`method_one` or :func:`method_two`.

    Attributes
    ----------
    method : str
        The name of the search, "Method 1" or "Method 2".
    points : DataFrame
        The parameter values at which each run ended, with one row per run and one column per
        parameter. Run 0 starts from the true values.
    runs : DataFrame
        One row per run. ``criterion`` is Method 1's error or Method 2's mean log likelihood, and
        ``shortfall`` is how much worse that is than the best run's. ``ties`` says whether the run
        fits as well as the reference run, which is the best run if that reveals different
        solutions, and otherwise run 0. ``distance`` is the run's distance from the first run that
        ties, as a share of the size of the valuations.
    unidentified : list of str
        The parameters that differ among the runs that tie.
    """

    method: str
    points: pd.DataFrame
    runs: pd.DataFrame
    unidentified: list[str]

    @property
    def verdict(self) -> str:
        """The conclusion of the search.

        A search cannot prove identification. It is inconclusive if no random start tied with the
        start from the truth, since it then never had two solutions to compare.

        Returns
        -------
        str
            One of ``"not identified"``, ``"no other solution"`` and ``"inconclusive"``.
        """
        if self.unidentified:
            return "not identified"
        return "no other solution" if self.runs["ties"].sum() > 1 else "inconclusive"

    def summary(self) -> Summary:
        """Summarise the verdict and the runs that tie.

        Returns
        -------
        Summary
            The verdict, the numbers of runs and of ties, and each parameter's least and greatest
            value over the runs that tie.
        """
        ties = self.runs["ties"]
        facts = {"Verdict": self.verdict, "Runs": len(ties), "Runs that tie": int(ties.sum())}
        ranges = self.points[ties].agg(["min", "max"]).T
        notes = []
        if self.unidentified:
            notes.append(
                f"Runs that fit equally well differ in {', '.join(self.unidentified)}, so those "
                "parameters are not identified."
            )
        if self.runs["shortfall"][0] > _CLEARLY_BETTER:
            notes.append(
                "A run from a random start beat the run from the true values, by "
                f"{self.runs['shortfall'][0]:.2g} in the criterion. The latter therefore stopped "
                "short of the best fit; see .runs and .points for both."
            )
        return Summary(self.method, facts, {"Range over the ties": ranges}, notes)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot each run's shortfall against its distance from the first run that ties.

        The runs that tie lie along the bottom.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        from ..plots import plot_runs

        return plot_runs(self.runs, ax)


@dataclass(frozen=True, eq=False, repr=False)
class Likelihood:
    """A simulated likelihood, from :func:`simulated_likelihood`.

    Call it with a dict of parameter values to get the mean log likelihood of the observations.
    """

    _criterion: criterion.Criterion

    def __call__(self, theta: Theta) -> float:
        return self._criterion.value(self._criterion.model.read(theta))

    def maximize(self, start: Theta) -> tuple[dict[str, float], float]:
        """Search from ``start`` for a local maximum of the likelihood.

        To hold some parameters fixed, build the likelihood from :meth:`Specification.fix`.

        Parameters
        ----------
        start : dict
            The starting value of each parameter, keyed by its name.

        Returns
        -------
        theta : dict
            The parameter values at the local maximum.
        maximum : float
            The mean log likelihood at those values.

        Examples
        --------
        >>> from matchid.gaussian import Specification, simulated_likelihood
        >>> spec = Specification("a*x1*y1 + b*x1*eta", "2*eps*eta")
        >>> theta = {"a": 2, "b": 3}
        >>> likelihood = simulated_likelihood(spec, spec.simulate(theta, n=200))
        >>> best, maximum = likelihood.maximize(theta)
        >>> maximum > likelihood(theta)
        True
        """
        model = self._criterion.model
        theta, maximum = self._criterion.maximize(model.read(start))
        return model.label(theta), maximum


def simulated_likelihood(
    spec: Specification,
    data: pd.DataFrame,
    cov_x: ArrayLike | None = None,
    cov_y: ArrayLike | None = None,
    *,
    x: Columns = None,
    y: Columns = None,
    p: Hashable = "p",
    simulations: int = 100,
    bandwidth: float = 1.0,
    market: str = "continuum",
    seed: int = 0,
) -> Likelihood:
    """Build the note's simulated likelihood of partners' traits and prices, given x.

    This is a nonparametric simulated likelihood, which averages a normal kernel over simulated
    markets. Each market keeps the observed traits, draws the hidden ones afresh, and has its prices
    shifted to the mean in the data. The draws and bandwidths do not change with the parameters.

    Parameters
    ----------
    spec : Specification
        The model.
    data : DataFrame
        One row per match, with no missing values in the columns used.
    cov_x, cov_y : array_like, optional
        The covariance matrices of the observed traits. Give both if the traits are known to have
        these covariances and mean zero, as in the note. Otherwise both are estimated, with the
        means and the linear term of the price.
    x, y : list of str, optional
        The columns that hold x1, x2, ... and y1, y2, ..., in order, if they have other names.
    p : str, default "p"
        The column of prices, which the y side pays to the x side.
    simulations : int, default 100
        The number of simulated markets. Each draw is also used with its signs reversed, so this
        must be a multiple of 2, or of 4 in a finite market.
    bandwidth : float, default 1.0
        The kernel's bandwidth, as a multiple of Silverman's rule for each outcome given x.
    market : {"continuum", "finite"}, default "continuum"
        Whether to use the closed-form equilibrium, or to solve an assignment game for each market,
        which is thousands of times slower. A finite market's likelihood has jumps, so it is
        maximised by a simplex search of limited length that starts from the continuum's maximiser.
    seed : int, default 0
        The seed of the draws of the hidden traits.

    Returns
    -------
    Likelihood
        A function from a dict of parameter values to the mean log likelihood.

    See Also
    --------
    Specification.estimate : Simulated maximum likelihood with standard errors.
    method_two : Use this likelihood to search for a failure of identification.

    References
    ----------
    "Identification: Numerical exercise" (2022), an unsigned note in the GitHub repository
    amirkp/NPSML-Estimator-Price-Data, Section 1.2.

    Examples
    --------
    >>> from matchid.gaussian import Specification, simulated_likelihood
    >>> spec = Specification("a*x1*y1 + b*x1*eta", "2*eps*eta")
    >>> theta = {"a": 2, "b": 3}
    >>> likelihood = simulated_likelihood(spec, spec.simulate(theta, n=200))
    >>> likelihood(theta) > likelihood({"a": 2, "b": 1})
    True
    """
    rows = read_sample(data, column_names(spec._form, x, y, p))
    draws = criterion.draw_unobserved(len(rows), simulations, market, seed)
    if cov_x is None and cov_y is None:
        return Likelihood(criterion.from_sample(spec._form, rows, draws, bandwidth, market))
    if cov_x is None or cov_y is None:
        raise InputError("Give both cov_x and cov_y, or neither to have them estimated.")
    bandwidths = criterion.choose_bandwidths(rows, simulations, bandwidth)
    model = build(spec._form, cov_x, cov_y)
    return Likelihood(criterion.Criterion(model, rows, draws, bandwidths, market))


def method_one(
    spec: Specification,
    theta: Theta,
    cov_x: ArrayLike | None = None,
    cov_y: ArrayLike | None = None,
    *,
    n: int = 500,
    starts: int = 20,
    market: str = "continuum",
    raw_eta: bool = False,
    seed: int = 0,
) -> Search:
    """Search for other parameters that give the same outcomes for the same agents.

    This is the note's Method 1, a numerical check of identification. It draws the agents once, and
    from each random start minimises the distance from their outcomes under ``theta``. The distance
    is the root of the summed squared differences in y, eta and p.

    Parameters
    ----------
    spec : Specification
        The model.
    theta : dict
        The true value of each parameter, keyed by its name.
    cov_x, cov_y : array_like, optional
        The covariance matrix of each side's observed traits, or a list of their variances. The
        default is the identity matrix.
    n : int, default 500
        The number of upstream agents.
    starts : int, default 20
        The number of random starts.
    market : {"continuum", "finite"}, default "continuum"
        The kind of market. In a finite market, each continuum solution is refined by a simplex
        search of limited length. Vectors that tie in the continuum seldom tie exactly there.
    raw_eta : bool, default False
        Whether to compare eta in its own units, and not in standard deviations. That treats its
        scale as observed, and so can hide a failure of identification.
    seed : int, default 0
        The seed of the agents and of the random starts.

    Returns
    -------
    Search
        The end of each run, the verdict, and the parameters found to be unidentified.

    See Also
    --------
    Specification.identify : The exact test of identification.
    method_two : The note's other search, which compares likelihoods.

    References
    ----------
    "Identification: Numerical exercise" (2022), an unsigned note in the GitHub repository
    amirkp/NPSML-Estimator-Price-Data, Section 1.1.

    Examples
    --------
    >>> from matchid.gaussian import Specification, method_one
    >>> spec = Specification("a*x1*y1 + b*x1*eta", "c*eps*eta", sd_eps="s")
    >>> theta = {"a": 2, "b": 3, "c": 2, "s": 1}
    >>> method_one(spec, theta, starts=5).unidentified
    ['c', 's']
    """
    from scipy.optimize import least_squares

    model, truth = _prepare(spec, theta, cov_x, cov_y, starts)
    check_market(market, n)
    check_count("n", n, minimum=len(truth))
    agents = draw_traits(model, n, seed)

    def generate(values: Floats, kind: str) -> Floats:
        """Return every agent's y, eta and p at these parameter values, as one vector."""
        partners, prices = outcomes(model, values, *agents, kind)
        y = model.root_y @ partners.mT[..., :-1, :]
        eta = partners[..., -1] * (model.sds(values)[..., 1:] if raw_eta else 1)
        return np.concatenate([y.reshape(*values.shape[:-1], -1), eta, prices], axis=-1)

    smooth = generate(truth, "continuum")
    target = generate(truth, market)
    size = float(np.linalg.norm(model.valuations(truth)))

    def error(values: Floats) -> float:
        return float(np.linalg.norm(generate(values, market) - target))

    def descend(start: Floats) -> Floats:
        """Return the point at which the Levenberg-Marquardt method ends, from this start."""
        coordinates = criterion.Coordinates(model, start, size)

        def misses(z: Floats) -> Floats:
            return generate(coordinates.theta(z), "continuum") - smooth

        def slopes(z: Floats) -> Floats:
            """Return forward differences, in one batch because that is far quicker."""
            steps = np.copysign(np.finfo(float).eps ** 0.5 * np.maximum(1, np.abs(z)), z)
            moved = misses(z + steps * np.eye(len(z) + 1, len(z)))
            return (moved[:-1] - moved[-1]).T / steps

        limits = {"x_scale": 1.0, "xtol": _LAST_STEP, "max_nfev": _EVALUATIONS * len(start)}
        point = least_squares(misses, coordinates.origin, slopes, method="lm", **limits).x
        if market == "finite" and error(coordinates.theta(point)) > tie:
            point = coordinates.polish(error, point)
        return coordinates.theta(point)

    # Outcomes come in different units, and the smallest must be matched too.
    sd_eta_and_p = target[-2 * n :].reshape(2, n).std(axis=1)
    sd_y = np.linalg.norm(model.root_y, axis=1)
    rounding = SINGULAR * np.linalg.norm(target)
    tie = max(_SAME_OUTCOMES * np.sqrt(n) * min(*sd_eta_and_p, *sd_y), rounding)
    points = [truth, *map(descend, criterion.random_starts(model, truth, starts, seed))]
    errors = np.array([error(point) for point in points])
    return _compare("Method 1", model, np.array(points), errors, errors, float(tie))


def method_two(
    spec: Specification,
    theta: Theta,
    cov_x: ArrayLike | None = None,
    cov_y: ArrayLike | None = None,
    *,
    n: int = 500,
    starts: int = 20,
    simulations: int = 100,
    bandwidth: float = 1.0,
    market: str = "continuum",
    seed: int = 0,
) -> Search:
    """Search for different parameters that maximise the likelihood of a simulated sample.

    This is the note's Method 2, a numerical check of identification. It maximises
    :func:`simulated_likelihood` from the true values and from random starts. Different maximisers
    with the same likelihood show that the model is not identified. Vectors that differ only in the
    signs of the hidden traits are not counted as different.

    Parameters
    ----------
    spec : Specification
        The model.
    theta : dict
        The true value of each parameter, keyed by its name.
    cov_x, cov_y : array_like, optional
        The covariance matrix of each side's observed traits, or a list of their variances. The
        default is the identity matrix. The likelihood takes them as known.
    n : int, default 500
        The number of matches in the sample.
    starts : int, default 20
        The number of random starts.
    simulations : int, default 100
        The number of simulated markets. Each draw is also used with its signs reversed, so this
        must be a multiple of 2, or of 4 in a finite market.
    bandwidth : float, default 1.0
        The kernel's bandwidth, as a multiple of Silverman's rule for each outcome given x.
    market : {"continuum", "finite"}, default "continuum"
        The kind of market, both for the sample and in :func:`simulated_likelihood`.
    seed : int, default 0
        The seed of the sample, of the simulated markets and of the random starts.

    Returns
    -------
    Search
        The end of each run, the verdict, and the parameters found to be unidentified.

    See Also
    --------
    Specification.identify : The exact test of identification.
    method_one : The note's other search, which compares outcomes.

    References
    ----------
    "Identification: Numerical exercise" (2022), an unsigned note in the GitHub repository
    amirkp/NPSML-Estimator-Price-Data, Section 1.2.

    Examples
    --------
    >>> from matchid.gaussian import method_two
    >>> from matchid.gaussian import note_calibration, note_specification
    >>> spec = note_specification(6)
    >>> search = method_two(spec, **note_calibration(6), starts=3)
    >>> search.verdict, search.unidentified
    ('not identified', ['b13u', 's_eps', 's_eta'])
    """
    model, truth = _prepare(spec, theta, cov_x, cov_y, starts)
    data = spec.simulate(theta, n, cov_x, cov_y, market, seed)
    known = (root @ root.T for root in (model.root_x, model.root_y))
    fitted = simulated_likelihood(
        spec, data, *known, simulations=simulations, bandwidth=bandwidth, market=market, seed=seed
    )._criterion
    others = criterion.random_starts(model, truth, starts, seed)
    maxima = [fitted.maximize(start) for start in (truth, *others)]
    points = np.array([nearest_image(model, point, truth) for point, _ in maxima])
    values = np.array([value for _, value in maxima])
    return _compare("Method 2", model, points, values, values.max() - values, _SAME_LIKELIHOOD)


def _prepare(
    spec: Specification, theta: Theta, cov_x: ArrayLike | None, cov_y: ArrayLike | None, starts: int
) -> tuple[Model, Floats]:
    """Return the model and the true parameter vector, after the checks that both methods need."""
    check_count("starts", starts)
    if not spec.parameters:
        raise InputError("The formulas have no parameter, so there is nothing to search over.")
    model = build(spec._form, cov_x, cov_y)
    return model, model.read(theta)


def _compare(
    method: str, model: Model, points: Floats, criteria: Floats, shortfalls: Floats, tie: float
) -> Search:
    """Return which runs tie, to within `tie`, and which parameters differ among those."""
    # The note compares runs with the one from the truth. That run may stop on a lower ridge or
    # peak than another does, so look for different solutions at both heights.
    for reference in (shortfalls.argmin(), 0):
        ties = np.abs(shortfalls - shortfalls[reference]) <= tie
        first = points[ties.argmax()]
        gaps = np.array([nearest_image(model, point, first) - first for point in points])
        gaps = np.abs(gaps / model.scales(first))
        apart = (gaps[ties].max(axis=0) > _MOVED) & (gaps[ties].max() > _DIFFERENT)
        if apart.any():
            break
    runs = {"criterion": criteria, "shortfall": shortfalls, "ties": ties, "distance": gaps.max(1)}
    index = pd.RangeIndex(len(points), name="run")
    return Search(
        method,
        pd.DataFrame(points, index, list(model.form.names)),
        pd.DataFrame(runs, index),
        [name for name, differs in zip(model.form.names, apart, strict=True) if differs],
    )
