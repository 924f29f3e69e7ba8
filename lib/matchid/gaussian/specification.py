"""A linear-Gaussian matching model, written as two formulas."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..errors import InputError
from ..inputs import Columns, check_choice, check_count, check_level
from .cautions import data_cautions
from .direct import from_continuum
from .formula import Form, parse
from .identification import Identification, generic_verdict, identify
from .indirect import from_finite
from .markets import check_market, draw_traits, outcomes
from .model import Theta, build, check_values
from .result import Equilibrium, GaussianFit, in_units
from .sample import column_names, read_sample


@dataclass(frozen=True)
class Specification:
    """A linear-Gaussian matching model, given by what a match is worth to each side.

    This is a model of one-to-one matching with transferable utility and observed prices. Upstream
    agents (sellers) have observed traits ``x1, x2, ...`` and a hidden one, ``eps``, which the
    researcher does not observe. Downstream agents (buyers) have as many, ``y1, y2, ...`` and
    ``eta``, and pay the price ``p``. Traits are normal, and the hidden traits are independent of
    the observed ones.

    Parameters
    ----------
    upstream, downstream : str
        Each side's valuation of a match. It is a sum of terms, each a trait of one side times a
        trait of the other. Any other name is a parameter. A coefficient may be free
        (``b*x1*y1``), fixed (``0.5*x1*y1``), shared (the same name twice) or complementary
        (``(1 - b)*x1*y1``).
    sd_eps, sd_eta : float or str, default 1
        The standard deviation of each hidden trait. Give a number if it is known, or a
        parameter's name if it is not.

    See Also
    --------
    note_specification : The 18 specifications of the note on this model.

    Examples
    --------
    >>> from matchid.gaussian import Specification
    >>> spec = Specification(
    ...     upstream="b11u*x1*y1 + b13u*x1*eta",
    ...     downstream="(1 - b11u)*x1*y1 + eps*eta",
    ...     sd_eta="s_eta",
    ... )
    >>> spec.parameters
    ['b11u', 'b13u', 's_eta']
    """

    upstream: str
    downstream: str
    sd_eps: float | str = 1
    sd_eta: float | str = 1
    _form: Form = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        form = parse(self.upstream, self.downstream, self.sd_eps, self.sd_eta)
        object.__setattr__(self, "_form", form)

    @property
    def parameters(self) -> list[str]:
        """The names of the parameters.

        Returns
        -------
        list of str
            The names in order of first appearance, with any standard deviations last.
        """
        return list(self._form.names)

    def fix(self, /, **values: float) -> "Specification":
        """Return a specification in which some parameters are set to known values.

        Parameters
        ----------
        **values : float
            The value of each parameter to fix, with its name as the keyword.

        Returns
        -------
        Specification
            A new specification without those parameters. The original is unchanged.

        Examples
        --------
        >>> from matchid.gaussian import Specification
        >>> Specification("a*x1*y1 + b*x1*eta", "eps*eta").fix(b=2).upstream
        'a*x1*y1 + (2.0)*x1*eta'
        """
        check_values(self._form, values)

        def number(word: re.Match[str]) -> str:
            return f"({float(values[word[0]])!r})" if word[0] in values else word[0]

        upstream = re.sub(r"[\w.]+", number, self.upstream)
        downstream = re.sub(r"[\w.]+", number, self.downstream)
        sd_eps, sd_eta = (values.get(str(sd), sd) for sd in (self.sd_eps, self.sd_eta))
        return Specification(upstream, downstream, sd_eps, sd_eta)

    def equilibrium(
        self, theta: Theta, cov_x: ArrayLike | None = None, cov_y: ArrayLike | None = None
    ) -> Equilibrium:
        """Compute the equilibrium matching and prices of a market with a continuum of agents.

        This is the closed-form solution of the optimal transport problem between the two sides.

        Parameters
        ----------
        theta : dict
            The value of each parameter, keyed by its name.
        cov_x, cov_y : array_like, optional
            The covariance matrix of each side's observed traits, or a list of their variances. The
            default is the identity matrix.

        Returns
        -------
        Equilibrium
            The matching matrix ``T`` and the price curvature ``K``.

        Raises
        ------
        InputError
            If the matrix of the joint surplus is singular, so that the matching is not unique.

        Examples
        --------
        >>> from matchid.gaussian import Specification
        >>> spec = Specification("a*x1*y1 + b*x1*eta", "2*eps*eta")
        >>> spec.equilibrium({"a": 2, "b": 3}).T.round(2).tolist()
        [[0.8, -0.6], [0.6, 0.8]]
        """
        model = build(self._form, cov_x, cov_y)
        vector = model.read(theta)
        return in_units(self._form, *model.solve(vector), *model.roots(vector))

    def identify(
        self, theta: Theta, cov_x: ArrayLike | None = None, cov_y: ArrayLike | None = None
    ) -> Identification:
        """Test whether the matches and prices generated by ``theta`` identify it.

        Parameters give the same matches and prices as ``theta`` if they solve a system of equations
        that links them to the equilibrium. The test first checks that system's rank, which shows
        whether there are other solutions near ``theta``. It then looks for solutions far from
        ``theta``. If the equations are linear, none can be missed. If unknown standard deviations
        make them non-linear, the search is numerical, from several starts, and could miss one.

        Parameters
        ----------
        theta : dict
            The value of each parameter, keyed by its name.
        cov_x, cov_y : array_like, optional
            The covariance matrix of each side's observed traits, or a list of their variances. The
            default is the identity matrix.

        Returns
        -------
        Identification
            The verdict, the identified set, and the restrictions that would shrink the set.

        See Also
        --------
        method_one : A numerical search for parameters that give the same outcomes.
        method_two : A numerical search for parameters that give the same likelihood.

        Examples
        --------
        Here the data reveal the product of ``c`` and ``s``, but not each of them. So the rank is 3,
        where four parameters need 4.

        >>> from matchid.gaussian import Specification
        >>> spec = Specification("a*x1*y1 + b*x1*eta", "c*eps*eta", sd_eps="s")
        >>> verdict = spec.identify({"a": 2, "b": 3, "c": 2, "s": 1})
        >>> verdict.identified, verdict.rank, verdict.unidentified
        (False, 3, ['c', 's'])
        """
        model = build(self._form, cov_x, cov_y)
        return identify(model, model.read(theta))

    def simulate(
        self,
        theta: Theta,
        n: int,
        cov_x: ArrayLike | None = None,
        cov_y: ArrayLike | None = None,
        market: str = "continuum",
        seed: int = 0,
        unobserved: bool = False,
    ) -> pd.DataFrame:
        """Simulate the matches and prices of a market.

        Parameters
        ----------
        theta : dict
            The value of each parameter, keyed by its name.
        n : int
            The number of matches.
        cov_x, cov_y : array_like, optional
            The covariance matrix of each side's observed traits, or a list of their variances. The
            default is the identity matrix.
        market : {"continuum", "finite"}, default "continuum"
            With ``"continuum"``, the matches are a sample from the closed-form equilibrium. With
            ``"finite"``, ``n`` agents are drawn on each side (10,000 at most) and their assignment
            game is solved. Each price is then midway between its lowest and highest stable value.
        seed : int, default 0
            The seed of the traits. It gives the same upstream agents in both kinds of market.
        unobserved : bool, default False
            Whether to add the hidden traits, as the columns ``eps`` and ``eta``.

        Returns
        -------
        DataFrame
            One row per match, with the upstream traits ``x1, x2, ...``, the downstream traits
            ``y1, y2, ...`` and the price ``p``.

        Examples
        --------
        >>> from matchid.gaussian import Specification
        >>> spec = Specification("a*x1*y1 + b*x1*eta", "2*eps*eta")
        >>> data = spec.simulate({"a": 2, "b": 3}, n=50, market="finite")
        >>> list(data.columns), len(data)
        (['x1', 'y1', 'p'], 50)
        """
        model = build(self._form, cov_x, cov_y)
        vector = model.read(theta)
        check_market(market, n)
        upstream, downstream = draw_traits(model, n, seed)
        partners, prices = outcomes(model, vector, upstream, downstream, market)
        root_x, root_y = model.roots(vector)
        columns = np.column_stack([upstream @ root_x.T, partners @ root_y.T, prices])
        data = pd.DataFrame(columns, None, [*self._form.traits("x"), *self._form.traits("y"), "p"])
        return data if unobserved else data.drop(columns=["eps", "eta"])

    def estimate(
        self,
        data: pd.DataFrame,
        method: str = "moments",
        seed: int = 0,
        *,
        x: Columns = None,
        y: Columns = None,
        p: Hashable = "p",
        bootstrap: int = 200,
        level: float = 0.95,
        starts: int = 10,
        simulations: int = 100,
        bandwidth: float = 1.0,
        market: str = "continuum",
        workers: int | None = None,
        progress: bool = True,
    ) -> GaussianFit:
        """Estimate the parameters from one market's matches and prices.

        The data hold the sellers' traits x1, x2, ..., the buyers' traits y1, y2, ... and the price.
        Each side also has a *hidden* trait, eps or eta, which the researcher does not observe.
        There are three estimators, which ``method`` and ``market`` choose between.

        * The **direct estimator** is the default. It is a method of moments, which recovers the
          matching and the hedonic price function by regression and then solves for the parameters.
          It assumes a sample from a very large market (a continuum), and is biased in a finite one.
        * **Indirect inference**, a method of simulated moments, corrects that bias when the data
          hold all the agents of one market. Pass ``market="finite"`` and leave ``method`` alone.
        * **Simulated maximum likelihood** is the estimator of the research note in the References.
          Pass ``method="sml"``.

        Traits may be correlated and have any means, and the price may have any constant and linear
        terms. The data cannot reveal the sign of a hidden trait: reversing eta, and every
        coefficient on it, changes nothing that is observed. Where a group of parameters can change
        sign together in this way, the first of them is reported as positive.

        Parameters
        ----------
        data : DataFrame
            One row per match, with no missing values in the columns used.
        method : {"moments", "sml"}, default "moments"
            With ``"moments"``, the parameters are fitted to regressions of y on x and of the price
            on both. That is the direct estimator in a continuum, and indirect inference in a finite
            market. With ``"sml"``, a search from the direct estimate maximises the likelihood of
            :func:`simulated_likelihood`.
        seed : int, default 0
            The seed of the resamples, the simulated markets and the random starts. The direct
            estimate does not depend on it, but its standard errors do.
        x, y : list of str, optional
            The columns that hold x1, x2, ... and y1, y2, ..., in order, if they have other names.
        p : str, default "p"
            The column of prices, which the y side pays to the x side.
        bootstrap : int, default 200
            The number of resamples for the bootstrap standard errors, or 0 for none. With
            ``"sml"``, each takes one Newton step from the estimate. Indirect inference needs none.
        level : float, default 0.95
            The confidence level of the intervals, which use the normal approximation.
        starts : int, default 10
            For ``"sml"``, the number of random starts besides the direct estimate.
        simulations : int, default 100
            For ``"sml"``, the number of simulated markets. For indirect inference, the least number
            of markets in the last round of the search. That round has 200 or more in any case, so
            only a value above 200 can make the estimates vary less with the seed.
        bandwidth : float, default 1.0
            For ``"sml"``, the kernel's bandwidth as a multiple of Silverman's rule of thumb.
        market : {"continuum", "finite"}, default "continuum"
            Whether the data are a sample from a continuum, or all the agents of one finite market.
            For its effect on ``"sml"``, see :func:`simulated_likelihood`.
        workers : int, optional
            The number of threads for indirect inference, which does not change the result. The
            default is the environment variable ``MATCHID_WORKERS`` if it is set, and otherwise the
            number of cores.
        progress : bool, default True
            Whether to show a progress bar for indirect inference, in a terminal or a notebook.

        Returns
        -------
        GaussianFit
            The estimates with their standard errors, bounds for any parameter that is not
            identified, and diagnostics of how far the data lie from the model.

        Raises
        ------
        InputError
            If the data or the specification do not suit the estimator. The message says why.
        ConvergenceError
            If the search of indirect inference does not converge, or if no solution has positive
            standard deviations.

        See Also
        --------
        Specification.identify : Test whether the parameters are identified.
        simulated_likelihood : The likelihood that ``method="sml"`` maximises.
        matchid.max_score : Estimate a match surplus without assuming normal traits.

        Notes
        -----
        In a finite market nobody finds exactly the partner that they would have in a continuum,
        which biases the direct estimate by several standard errors. Indirect inference simulates
        some hundreds of markets of the observed agents, with normal eps and eta and prices halfway
        between the lowest and the highest stable ones, and finds the parameters at which their
        regressions match those on the data. It needs an identified specification in which some term
        joins an observed trait to eps or eta. If a hidden trait's standard deviation is unknown,
        changing it must have the same effect as rescaling coefficients that the formulas leave
        free. It takes at most 5,000 matches.

        Every estimator takes traits and prices to be measured exactly, and rounding does no harm
        unless it is coarse. Indirect inference often fails to notice a mismeasured trait, or a
        sample from a larger market, and its intervals then cover too seldom. Smoothing biases
        ``"sml"`` a little even in a continuum.

        References
        ----------
        "Identification: Numerical exercise" (2022), an unsigned note in the GitHub repository
        amirkp/NPSML-Estimator-Price-Data, for the model, the recovery of the matching from the
        data, and the simulated likelihood.

        Gourieroux, C., A. Monfort and E. Renault (1993). Indirect inference. *Journal of Applied
        Econometrics* 8, S85-S118.

        Examples
        --------
        Use the direct estimator on a sample from a continuum.

        >>> from matchid.gaussian import Specification
        >>> spec = Specification("a*x1*y1 + b*x1*eta", "c*eps*eta")
        >>> theta = {"a": 2, "b": 3, "c": 2}
        >>> data = spec.simulate(theta, n=20_000)
        >>> data.columns = ["talent", "size", "pay"]
        >>> fit = spec.estimate(
        ...     data, x=["talent"], y=["size"], p="pay", bootstrap=20
        ... )
        >>> fit.coef["estimate"].round(1).to_dict()
        {'a': 2.0, 'b': 3.0, 'c': 2.0}

        Use indirect inference on all the agents of a finite market.

        >>> finite = spec.simulate(theta, n=200, market="finite")
        >>> spec.estimate(finite, market="finite").tidy().shape
        (3, 4)
        """
        check_choice("method", method, ("moments", "sml"))
        check_choice("market", market, ("continuum", "finite"))
        check_level(level)
        for argument, count in (("seed", seed), ("bootstrap", bootstrap), ("starts", starts)):
            check_count(argument, count, minimum=0)
        if bootstrap == 1:
            raise InputError(
                "bootstrap=1 is too few resamples for a standard error. Use about 200, or 0 to "
                "skip the standard errors."
            )
        if not self.parameters:
            raise InputError("The formulas have no parameter, so there is nothing to estimate.")
        columns = column_names(self._form, x, y, p)
        rows = read_sample(data, columns)
        generic = self._generic
        if (method, market) == ("moments", "finite"):
            fields = from_finite(generic, rows, seed, simulations, workers, progress)
        else:
            fields = from_continuum(
                generic, rows, method, market, seed, bootstrap, starts, simulations, bandwidth
            )
        model: dict[str, object] = {"Upstream": self.upstream, "Downstream": self.downstream}
        if (self.sd_eps, self.sd_eta) != (1, 1):
            model["Standard deviations"] = f"eps: {self.sd_eps}, eta: {self.sd_eta}"
        fields["_facts"] = model | fields["_facts"]
        fields["_remarks"] = [*data_cautions(rows, columns), *fields["_remarks"]]
        roles = [*self._form.traits("x")[:-1], *self._form.traits("y")[:-1], "p"]
        named = dict(zip(roles, columns, strict=True))
        return GaussianFit(method, market, len(rows), level, named, **fields)

    @cached_property
    def _generic(self) -> Identification:
        """The identification test at arbitrary parameter values, which every fit needs."""
        return generic_verdict(self._form)
