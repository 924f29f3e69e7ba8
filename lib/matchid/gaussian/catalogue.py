"""The 18 specifications of the note "Identification: Numerical exercise"."""

from typing import Any

from ..errors import InputError
from .specification import Specification

_UPSTREAM = "b11u*x1*y1 + b12u*x1*y2 + b21u*x2*y1 + b22u*x2*y2"
_DOWNSTREAM = "b11d*x1*y1 + b12d*x1*y2 + b21d*x2*y1"
_SHARE = "(1 - b22u)*x2*y2"

# What each adds upstream and downstream, then the standard deviations of eps and eta.
_ADDITIONS: dict[int, tuple[str, str, float | str, float | str]] = {
    1: ("x1*eta", f"{_SHARE} + eps*eta", "s_eps", "s_eta"),
    2: ("b13u*x1*eta", "b33d*eps*eta", 1, 1),
    3: ("b31u*eps*y1", "b33d*eps*eta", 1, 1),
    4: ("b13u*x1*eta", "b31d*eps*y1 + b33d*eps*eta", 1, 1),
    5: ("b13u*x1*eta + b31u*eps*y1", "b33d*eps*eta", 1, 1),
    6: ("b13u*x1*eta", f"{_SHARE} + eps*eta", "s_eps", "s_eta"),
    7: ("x1*eta", "b22d*x2*y2 + eps*eta", "s_eps", "s_eta"),
    8: ("b13u*x1*eta", f"{_SHARE} + eps*eta", "s_eps", 1),
    9: ("b13u*x1*eta", f"{_SHARE} + eps*eta", 1, "s_eta"),
    10: ("b13u*x1*eta + b33u*eps*eta", f"{_SHARE} + (1 - b33u)*eps*eta", 1, "s_eta"),
    11: ("b13u*x1*eta", f"{_SHARE} + b31d*eps*y1 + eps*eta", "s_eps", 1),
    12: ("b13u*x1*eta", f"{_SHARE} + b33d*eps*eta", 1, 1),
    13: ("b13u*x1*eta", f"{_SHARE} + b31d*eps*y1 + eps*eta", 1, 1),
    14: ("b13u*x1*eta", f"{_SHARE} + b31d*eps*y1 + b33d*eps*eta", 1, 1),
    15: ("b13u*x1*eta + b33u*eps*eta", f"{_SHARE} + b33d*eps*eta", 1, 1),
    16: ("b13u*x1*eta + b33u*eps*eta", f"{_SHARE} + (1 - b33u)*eps*eta", 1, 1),
    17: ("b13u*x1*eta", f"{_SHARE} + b33d*eps*eta", 1, 1),
    18: ("b13u*x1*eta + b33u*eps*eta", f"{_SHARE} + b31d*eps*y1 + (1 - b33u)*eps*eta", 1, 1),
}

_VALUES = {
    # The true values of the note's Section 2.4.
    **{"b11u": 1.0, "b12u": 1.5, "b21u": 0.5, "b22u": 2.5, "b13u": 1.5},
    **{"b11d": 2.5, "b12d": -2.0, "b21d": 1.0, "b31d": 0.75, "b33d": 1.0},
    # It gives none for these.
    **{"b31u": 0.75, "b22d": 0.5, "b33u": 0.4, "s_eps": 1.2, "s_eta": 0.8},
}


def note_specification(number: int) -> Specification:
    """Return one of the 18 specifications of the note on the linear-Gaussian model.

    Where the note's formulas contradict each other, the valuations of the two sides prevail over
    their printed sum. In Specification 10 the upstream side gets the share ``b33u`` that the
    downstream side gives up, and in 17 the coefficient on ``eps*eta`` is named ``b33d``.

    Parameters
    ----------
    number : int
        The specification's number in the note, from 1 to 18.

    Returns
    -------
    Specification
        The model. A name such as ``b12u`` is the coefficient on ``x1*y2`` in the upstream
        valuation, and the index 3 stands for the hidden trait.

    See Also
    --------
    note_calibration : Parameter values and covariances for the same specification.

    References
    ----------
    "Identification: Numerical exercise" (2022), an unsigned note in the GitHub repository
    amirkp/NPSML-Estimator-Price-Data.

    Examples
    --------
    >>> from matchid.gaussian import note_specification
    >>> note_specification(2).downstream
    'b11d*x1*y1 + b12d*x1*y2 + b21d*x2*y1 + b33d*eps*eta'
    """
    if number not in range(1, len(_ADDITIONS) + 1):
        raise InputError(f"There is no specification {number!r}. Choose a number from 1 to 18.")
    upstream, downstream, sd_eps, sd_eta = _ADDITIONS[number]
    return Specification(
        f"{_UPSTREAM} + {upstream}", f"{_DOWNSTREAM} + {downstream}", sd_eps, sd_eta
    )


def note_calibration(number: int) -> dict[str, Any]:
    """Return the book's parameter values and covariances for one of the note's specifications.

    The coefficients are those of the note's Section 2.4, where it has them. The note gives no
    variances, so these are the ones in the script behind its Section 3 table. That script has other
    true values for ``b13u``, ``b31u`` and ``b33d``: -1, 1.5 and 0.5.

    Parameters
    ----------
    number : int
        The specification's number in the note, from 1 to 18.

    Returns
    -------
    dict
        The keys are ``theta``, ``cov_x`` and ``cov_y``, so that it can be unpacked into a call
        such as :meth:`Specification.identify` or :meth:`Specification.simulate`.

    See Also
    --------
    note_specification : The specification that these values belong to.

    Examples
    --------
    >>> from matchid.gaussian import note_calibration, note_specification
    >>> note_specification(2).identify(**note_calibration(2)).rank
    9
    """
    theta = {name: _VALUES[name] for name in note_specification(number).parameters}
    return {"theta": theta, "cov_x": [[2.0, 0.0], [0.0, 1.0]], "cov_y": [[0.5, 0.0], [0.0, 3.0]]}
