"""Parse formulas into arrays of coefficients. A formula is expanded, and never executed."""

import ast
import re
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from ..errors import InputError

Polynomial = dict[tuple[str, ...], float]  # the names in a product, and its multiplier

# A term has at most three names. One more lets the refusal say which is to blame; expanding
# longer products could take an unlimited time.
_MOST_FACTORS = 4
_OBSERVED = re.compile(r"[xy][1-9][0-9]*")
_VARIABLES = "The variables are x1, x2, ... and eps upstream, and y1, y2, ... and eta downstream."


@dataclass(frozen=True, eq=False)
class Form:
    """The valuations, and the standard deviations of eps and eta, as affine in the parameters.

    Along the first axis of each array, entry 0 is the constant and entry 1 + j is parameter j.
    """

    names: tuple[str, ...]
    terms: Floats  # (1 + parameters, 2, d, d): upstream, then downstream
    sds: Floats  # (1 + parameters, 2): of eps, then of eta

    @property
    def observed(self) -> int:
        return self.terms.shape[-1] - 1

    @cached_property
    def is_sd(self) -> NDArray[np.bool_]:
        return np.asarray(self.sds[1:].any(axis=1))

    @property
    def separable(self) -> bool:
        """Whether no term joins an observed trait to an unobserved one."""
        return not (self.terms[..., -1, :-1].any() or self.terms[..., :-1, -1].any())

    def traits(self, side: str) -> list[str]:
        """Return the variables of side "x" or "y", with the unobserved one last."""
        return _traits(side, self.observed)

    def formulas(self) -> tuple[str, ...]:
        """Return the two valuations as text that :func:`parse` would read."""
        names = ("", *self.names)
        x = self.traits("x")
        y = self.traits("y")
        sides: tuple[list[str], ...] = [], []
        for slot, side, row, column in np.argwhere(self.terms):
            number = f"{self.terms[slot, side, row, column]:.15g}"
            factors = "" if number == "1" else number, names[slot], x[row], y[column]
            sides[side].append("*".join(filter(None, factors)))
        return tuple(" + ".join(terms).replace("+ -", "- ") or "0" for terms in sides)

    def fix(self, name: str, value: float) -> "Form":
        """Return the form with one parameter set to a known value."""
        slot = 1 + self.names.index(name)
        terms = np.delete(self.terms, slot, axis=0)
        sds = np.delete(self.sds, slot, axis=0)
        terms[0] += value * self.terms[slot]
        sds[0] += value * self.sds[slot]
        return Form(tuple(other for other in self.names if other != name), terms, sds)


def parse(upstream: str, downstream: str, sd_eps: float | str, sd_eta: float | str) -> Form:
    """Expand both formulas, checking that each term is a coefficient times a trait of each side."""
    expanded = {
        "upstream": _expand_formula("upstream", upstream),
        "downstream": _expand_formula("downstream", downstream),
    }
    # Each entry is (side, parameter, upstream trait, downstream trait, multiplier).
    entries = [
        (side, *_split(product, label), multiplier)
        for side, (label, polynomial) in enumerate(expanded.items())
        for product, multiplier in polynomial.items()
        if product or multiplier
    ]
    observed = _count_traits({name for entry in entries for name in entry[2:4]})
    coefficients = list(dict.fromkeys(entry[1] for entry in entries if entry[1]))
    given = _parse_sd("sd_eps", sd_eps, coefficients), _parse_sd("sd_eta", sd_eta, coefficients)
    slots = list(dict.fromkeys(["", *coefficients, *(name for name, _ in given)]))
    rows = _traits("x", observed)
    columns = _traits("y", observed)
    terms = np.zeros((len(slots), 2, observed + 1, observed + 1))
    for side, name, row, column, multiplier in entries:
        terms[slots.index(name), side, rows.index(row), columns.index(column)] += multiplier
    if not np.isfinite(terms).all():
        raise InputError("A number in the formulas is infinite. Use finite coefficients.")
    sds = np.zeros((len(slots), 2))
    for side, (name, multiplier) in enumerate(given):
        sds[slots.index(name), side] = multiplier
    return Form(tuple(slots[1:]), terms, sds)


def _traits(side: str, observed: int) -> list[str]:
    return [f"{side}{i + 1}" for i in range(observed)] + ["eps" if side == "x" else "eta"]


def _side_of(name: str) -> str:
    """Return "x" or "y" for a variable, and "" for a parameter."""
    return name[0] if _OBSERVED.fullmatch(name) else {"eps": "x", "eta": "y"}.get(name, "")


def _expand_formula(side: str, text: str) -> Polynomial:
    """Return one side's formula multiplied out, or raise an error that names the side."""
    example = "Write a sum of terms such as 'b*x1*y1 + (1 - b)*eps*eta', or '0' for none."
    if not isinstance(text, str):
        raise InputError(f"{side}={text!r} is not a formula. {example}")
    line = " ".join(text.replace("−", "-").replace("^", "**").split())
    if stray := re.search(r"[^\w .+\-*/()]", line):
        raise InputError(
            f"The {side} formula has {stray.group()!r}, in {text!r}, and that character is not "
            f"allowed. {example}"
        )
    try:
        return _expand(ast.parse(line, mode="eval").body)
    except (SyntaxError, RecursionError, MemoryError, OverflowError):
        raise InputError(f"The {side} formula {text!r} cannot be read. {example}") from None


def _expand(node: ast.expr) -> Polynomial:
    """Multiply out sums and products of numbers and names, and refuse anything else."""
    total: Polynomial = defaultdict(float)
    match node:
        case ast.Constant(value=int() | float() as number):
            return {(): float(number)}
        case ast.Name(id=name):
            return {({"ε": "eps", "η": "eta"}.get(name, name),): 1.0}
        case ast.UnaryOp(op=ast.UAdd() | ast.USub() as op, operand=operand):
            sign = -1 if isinstance(op, ast.USub) else 1
            return {product: sign * value for product, value in _expand(operand).items()}
        case ast.BinOp(op=ast.Add() | ast.Sub() as op, left=left, right=right):
            total.update(_expand(left))
            for product, value in _expand(right).items():
                total[product] += -value if isinstance(op, ast.Sub) else value
            return total
        case ast.BinOp(op=ast.Mult(), left=left, right=right):
            factor = _expand(right)
            for first, value in _expand(left).items():
                for second, other in factor.items():
                    if len(first + second) > _MOST_FACTORS:
                        raise _not_bilinear(ast.unparse(node))
                    total[first + second] += value * other
            return total
        case ast.BinOp(op=ast.Div(), left=left, right=ast.Constant(value=int() | float() as by)):
            if by:
                return {product: value / by for product, value in _expand(left).items()}
    raise _not_bilinear(ast.unparse(node))


def _not_bilinear(term: str, cause: str = "") -> InputError:
    return InputError(
        f"The term {term.replace(' ', '')!r} is not bilinear{cause}. A term is one upstream trait "
        f"times one downstream trait, times numbers and at most one parameter. {_VARIABLES}"
    )


def _split(product: tuple[str, ...], side: str) -> tuple[str, str, str]:
    """Return a term's parameter ("" if it has none), upstream trait and downstream trait."""
    names, rows, columns = ([n for n in product if _side_of(n) == s] for s in ("", "x", "y"))
    term = "*".join(product) or "constant"
    if len(rows) == len(columns) == 1:
        if len(names) > 1:
            raise _not_bilinear(term, f": it multiplies {' by '.join(names)}, which are not traits")
        return names[0] if names else "", rows[0], columns[0]
    if names and len(rows) <= 1 and len(columns) <= 1:
        # Parameters come first by habit, so the names that follow are meant as traits.
        suspects = " or ".join(map(repr, names[1:] or names))
        if len(product) > 2 or product[0] != names[0]:
            raise InputError(
                f"Unknown variable {suspects} in the {side} term {term!r}. {_VARIABLES}"
            )
    raise _not_bilinear(term, f" (in the {side} formula)")


def _count_traits(used: set[str]) -> int:
    """Return the number of observed traits on each side, all of which the formulas must use."""
    observed = max((int(name[1:]) for name in used if _OBSERVED.fullmatch(name)), default=0)
    if not observed:
        raise InputError(f"The formulas use no observed trait. {_VARIABLES}")
    for index in range(1, observed + 1):
        for absent in sorted({f"x{index}", f"y{index}"} - used):
            highest = min({f"x{observed}", f"y{observed}"} & used)
            raise InputError(
                f"The formulas use {highest} but never {absent}, so they do not determine who "
                "matches whom. Both sides need the same number of observed traits, numbered from "
                "1, and each must appear in some term."
            )
    return observed


def _parse_sd(argument: str, value: float | str, coefficients: list[str]) -> tuple[str, float]:
    """Return a standard deviation's parameter ("" if it is fixed) and its multiplier."""
    if isinstance(value, str) and value.isidentifier():
        if value in coefficients or _side_of(value):
            raise InputError(f"{argument}={value!r} is a name in the formulas. Choose another.")
        return value, 1.0
    if isinstance(value, Real) and 0 < float(value) < np.inf:
        return "", float(value)
    raise InputError(f"{argument}={value!r} must be a positive number or a parameter's name.")
