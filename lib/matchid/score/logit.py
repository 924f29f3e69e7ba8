"""Choo and Siow's logit model: from households to a table of types, and to the fit."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Integers
from ..display import Caution, Summary
from ..errors import InputError
from ..fit import Fit, wald_table
from ..inputs import as_pandas, numeric_column, require_columns, row_name
from .cautions import listed
from .poisson import fit_table
from .sample import read_rows
from .terms import Terms, read_terms

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LARGEST_ARRAY = 2.5e7  # numbers; the fit holds about eight such arrays at once
FEWER_TYPES = "Round the traits into a few groups, or use fewer of them"
ADVICE = "A constant here is net of staying single, and depends on the types. It is not a cost."


@dataclass(frozen=True, repr=False, eq=False)
class ChooSiow(Fit):
    """The result of :func:`matchid.choo_siow`.

    Its rows are the terms and then ``"constant"``, in units of the logit shocks' scale.

    Attributes
    ----------
    nobs : int or float
        The households: couples and singles, as counted and not as weighted.
    """

    nobs: float
    _estimates: pd.Series
    _cov: Floats
    _tables: Floats  # observed and fitted households by type; row 0 and column 0 hold the singles
    _facts: dict[str, Any]
    _notes: list[str]

    __maketables_depvar__ = "Surplus"

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the rows of :meth:`tidy`, if households are drawn independently."""
        self._warn(self._notes)
        return pd.DataFrame(self._cov, self._estimates.index, self._estimates.index, copy=True)

    def summary(self) -> Summary:
        """The households and their types, the coefficients, and any warnings."""
        tables = {"Coefficients, with 95% intervals": self._coefficients(0.95)}
        return Summary("Choo and Siow's model", dict(self._facts), tables, list(self._notes))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the fitted against the observed number of each kind of couple, and of single."""
        from ..plotting import BLUE, GREY, ORANGE, axes

        self._warn(self._notes)
        ax, tables = axes(ax, figsize=(5, 4.5)), self._tables
        ax.plot(*tables[:, 1:, 1:].reshape(2, -1), ".", color=BLUE, alpha=0.6, label="Couples")
        if (singles := np.c_[tables[:, 1:, 0], tables[:, 0, 1:]]).any():
            ax.plot(*singles, "x", color=ORANGE, label="Singles")
        ax.plot([0, tables.max()], [0, tables.max()], color=GREY, linewidth=1, label="Exact fit")
        ax.set(xscale="symlog", yscale="symlog")  # logarithms, with room for empty cells
        ax.set(xlabel="Observed households of a kind", ylabel="Fitted households of that kind")
        ax.legend(loc="upper left")
        return ax

    def _coefficients(self, level: float) -> pd.DataFrame:
        return wald_table(self._estimates, np.sqrt(np.diag(self._cov).clip(0)), level)

    def _coefficient_notes(self) -> list[str]:
        return self._notes

    def _table_rows(self) -> dict[str, object]:
        return {"Estimator": "Choo and Siow", "Scale": "logit shocks", "se_type": "robust"}


def choo_siow(
    data: pd.DataFrame,
    terms: Terms,
    constant: bool = True,
    weights: Hashable = None,
    counts: Hashable = None,
) -> ChooSiow:
    r"""Estimate the surplus of a match from a sample of households, or from a table of counts.

    Agents come in types: a type is a distinct set of the traits that the terms use. Each agent has
    a standard Gumbel shock for each type of partner, and one for staying single. With
    :math:`\mu_{xy}` couples, and :math:`\mu_{x0}` and :math:`\mu_{0y}` singles, the surplus is
    :math:`\log(\mu_{xy}^2 / \mu_{x0} \mu_{0y})`. Scaling all counts leaves that as it is, so a
    sample will do. The estimate fits the number of each type and each term's sum over couples.

    The constant is not the cost of :func:`simulated_moments`. It is net of the value of staying
    single, and falls by :math:`\log(KL)` if the two sides' types are split K and L ways.

    Parameters
    ----------
    data : DataFrame
        A row for each couple and each single of one large market, as for :func:`max_score`. If a
        side has no singles, the fit takes its agents' matching as given. The constant and the
        terms of that side alone then get no estimate.
    terms : list
        As for :func:`max_score`, but no coefficient is fixed: the shocks set the scale. A side
        needs 10 agents a type on average, and with over 20 types half as many agents a type
        as there are types. With fewer, the fit warns.
    constant : bool
        Add a term common to all matches, named ``"constant"``.
    weights : str, optional
        The column of sampling weights: the inverse of a household's chance of being drawn, in any
        units. If persons were drawn, a couple had two chances. The errors treat households as
        independent, so they are too small if whole villages, say, were drawn.
    counts : str, optional
        The column that says how many sampled households a row stands for, each with the row's
        weight. They need not be whole. Shares give the same estimates, but wrong errors.

    Returns
    -------
    ChooSiow
        With ``tidy()``, ``conf_int()``, ``cov``, ``nobs``, ``summary()`` and ``plot()``.

    Raises
    ------
    InputError
        If terms are collinear, or there is no finite estimate, as when a term picks out only
        couples that the data lack. Also if the types run to thousands.

    References
    ----------
    The model is that of Choo and Siow (2006), "Who marries whom and why", Journal of Political
    Economy 114(1). The estimator is the Poisson regression of Galichon and Salanié, as in their
    package ``cupid_matching``.

    Examples
    --------
    >>> import matchid
    >>> households = matchid.load_dataset("vietnam")
    >>> fit = matchid.choo_siow(households, [matchid.distance("man_age", "woman_age", name="gap")])
    >>> fit.tidy()[["estimate", "std_error"]].round(2)
              estimate  std_error
    gap          -0.59       0.02
    constant     -3.78       0.07
    """
    read, data = read_terms(terms, constant), as_pandas(data)
    require_columns(data, [name for name in (weights, counts) if name is not None])
    weight, count = _amounts(data, weights), _amounts(data, counts)
    if not (used := (weight > 0) & (count > 0)).any():
        raise InputError("Every row has a weight or a count of zero. Check those columns.")
    sample = read_rows(data if used.all() else data[used], read, None, None)
    weight, count = weight[used] / np.average(weight, weights=count * used), count[used]

    own = [(f.traits, len(f.term.buyer)) for f in sample.functions.values()]
    x, buyers = _types([*sample.buyers.T, *(t for traits, n in own for t in traits[:n])])
    y, sellers = _types([*sample.sellers.T, *(t for traits, n in own for t in traits[n:])])
    n, m = len(buyers), len(sellers)
    types = f"{n:,} of buyers and {m:,} of sellers"
    if max(n * m * len(read), (n + m) ** 2) > LARGEST_ARRAY:
        raise InputError(f"There are too many types to fit: {types}. {FEWER_TYPES}.")
    values = sample.values(buyers.repeat(m), np.tile(sellers, n)).reshape(-1, n, m)
    counted, observed, variance = np.zeros((3, n + 1, m + 1))
    for power, table in enumerate([counted, observed, variance]):
        np.add.at(table, (x, y), count * weight**power)
    names = [term.name for term in read]
    theta, cov, tables = fit_table(values, observed, variance, names)

    number = float if (count % 1).any() else int
    sizes = map(number, [counted[1:, 1:].sum(), counted[:, 0].sum(), counted[0].sum()])
    facts: Any = dict(zip(["Couples", "Single buyers", "Single sellers"], sizes, strict=True))
    facts |= {"Types": types, "Weights": "none" if weights is None else weights}
    notes = [*_cautions(observed, variance, names, np.isnan(theta)), ADVICE]
    return ChooSiow(number(count.sum()), pd.Series(theta, names), cov, tables, facts, notes)


def _amounts(data: pd.DataFrame, name: Hashable) -> Floats:
    values = np.ones(len(data)) if name is None else numeric_column(data, name)
    if not (valid := values >= 0).all():
        raise InputError(
            f"Column {name!r} is missing or negative in {row_name(data, int(valid.argmin()))}. "
            "Correct it, or write 0 to leave the row out."
        )
    return values


def _types(traits: list[Floats]) -> tuple[Integers, Integers]:
    """Each row's type, from 1 and with 0 for nobody, and a row of each type."""
    codes = np.zeros(len(traits[0]), dtype=np.int64)
    for trait in traits:
        own, levels = pd.factorize(trait)
        codes = pd.factorize(np.where(own < 0, np.nan, codes * len(levels) + own))[0] + 1
    return codes, np.unique(codes, return_index=True)[1][-codes.max() :]


def _cautions(observed: Floats, variance: Floats, names: list[str], lost: Any) -> Iterator[str]:
    sides = {"buyers": (observed[1:], variance[1:]), "sellers": (observed.T[1:], variance.T[1:])}
    if lost.any():
        lacking = " or ".join(side for side, (table, _) in sides.items() if not table[:, 0].any())
        verb = "is" if lost.sum() == 1 else "are"
        yield Caution(
            f"With no single {lacking}, {listed(names, lost)} {verb} not identified. "
            "Add singles, with the partner's cells empty, or drop such terms (constant=False)."
        )
    for side, (table, squares) in sides.items():
        # The constant's bias is about types / agents. This keeps it under 0.4 of its error.
        agents, needed = table.sum() ** 2 / squares.sum(), len(table) * max(10, len(table) / 2)
        if agents < needed:
            yield Caution(
                f"Too many types bias the estimates: the {side}' {len(table):,} need {needed:,.0f} "
                f"agents, and the sample is worth {agents:,.0f}. {FEWER_TYPES}."
            )
