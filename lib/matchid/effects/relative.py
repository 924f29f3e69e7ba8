"""From absolute effects to those relative to a reference pair, and back."""

import numpy as np
import pandas as pd

from ..errors import InputError
from ..inputs import Columns, as_pandas, numeric_column, require_columns, row_name
from .graph import PairGraph, pair_graph, spanning_effects
from .labels import Labels, agent_codes, side_columns
from .model import Model
from .twoway import TwoWay, split_levels

MAIN_EFFECTS = ("intercept", "left_effect", "right_effect")
MOST_PARTNERS = 8  # that a refusal names, so that it fits in a few lines


def relative_effects(model: Model, reference: tuple[object, object] | None) -> pd.DataFrame:
    """Return the table of ``MatchEffects.relative``.

    In each component, the intercept is the reference pair's level. The agents' effects fit the
    other levels exactly on a spanning tree, whose pairs have their match effects omitted.
    """
    graph = model.graph
    labels = model.labels
    within = model.within
    component = graph.component
    references = np.unique(component, return_index=True)[1]
    chosen = 0 if reference is None else _find_pair(graph, labels, reference)
    references[component[chosen]] = chosen

    base = within.level[references][component]
    level = within.level - base
    left, right, omitted = spanning_effects(graph, level, references)
    met_right = np.isin(graph.left, graph.left[graph.right == graph.right[chosen]])
    met_left = np.isin(graph.right, graph.right[graph.left == graph.left[chosen]])
    table = labels.pair_table(
        graph,
        n=within.count,
        intercept=base + within.offset,
        left_effect=left[graph.left],
        right_effect=right[graph.right],
        estimate=np.where(omitted, 0.0, level - left[graph.left] - right[graph.right]),
        component=component,
        omitted=omitted,
        direct=met_left & met_right,
    )
    if model.normalization == "observations":
        table["weight"] = within.weight
    return table


def absolute_effects(relative: pd.DataFrame, left: Columns, right: Columns) -> pd.DataFrame:
    """Convert relative match effects into absolute ones, which sum to zero for every agent.

    Regression software omits some interaction dummies, so the match effects that it reports are
    relative to a reference pair. This function accepts such estimates from any software and with
    any reference.

    Parameters
    ----------
    relative : DataFrame
        A table with one row for **every** observed pair, and the pair's relative match effect in
        the column ``estimate``. Software reports nothing for the pairs that it omits, so add those
        with the value 0. If the table has the columns ``intercept``, ``left_effect`` and
        ``right_effect``, they are converted as well. If it has a column ``weight``, the sums that
        are set to zero use those weights.
    left : str or list of str
        The column of the left agents' IDs. A list of columns is one composite ID.
    right : str or list of str
        The column or columns of the right agents' IDs.

    Returns
    -------
    DataFrame
        One row per pair, sorted by ID, with the ID columns and these:

        - ``intercept``, ``left_effect``, ``right_effect``: the converted main effects, if they were
          given.
        - ``estimate``: the absolute match effect.
        - ``component``: the number of the pair's connected set.
        - ``bridge``: whether the pair lies on no cycle of the network of pairs, so that its
          estimate is zero by construction.

    Raises
    ------
    InputError
        If a pair is listed twice, a value is missing or a weight is not positive.

    See Also
    --------
    match_effects : Estimate absolute match effects from the data.
    MatchEffects.relative : Convert in the other direction.

    References
    ----------
    Otani and Sugano (2024), "A Note on Identification of Match Fixed Effects as Interpretable
    Unobserved Match Affinity", Proposition 1.

    Examples
    --------
    >>> import pandas as pd
    >>> import matchid
    >>> relative = pd.DataFrame(
    ...     {"i": [1, 1, 2, 2], "j": list("abab"), "estimate": [0, 0, 0, 4]}
    ... )
    >>> absolute = matchid.absolute_effects(relative, left="i", right="j")
    >>> absolute["estimate"].round(6).tolist()
    [1.0, -1.0, -1.0, 1.0]
    """
    left, right = side_columns(left, right)
    relative = as_pandas(relative)
    require_columns(relative, [*left, *right, "estimate"])
    values = set(relative.columns) - {*left, *right}
    if "estimate" not in values:
        raise InputError(
            "An ID column is named 'estimate', but that column must hold the relative effects. "
            "Rename the ID column."
        )
    main = list(MAIN_EFFECTS) if values.intersection(MAIN_EFFECTS) else []
    numeric = ["estimate", *main, *values.intersection(["weight"])]
    require_columns(relative, numeric)
    numbers = {name: numeric_column(relative, name) for name in numeric}
    left_codes, left_labels = agent_codes(relative, left)
    right_codes, right_labels = agent_codes(relative, right)
    _refuse_missing(relative, "An ID", (left_codes < 0) | (right_codes < 0))
    for name, column in numbers.items():
        _refuse_missing(relative, f"Column {name!r}", np.isnan(column))
    weight = numbers.pop("weight", np.ones(len(relative)))
    if weight.min() <= 0:
        row = row_name(relative, int(weight.argmin()))
        raise InputError(f"Column 'weight' must be positive, but {row} has {weight.min():g}.")

    graph, pair = pair_graph(left_codes, right_codes)
    if graph.n_pairs < len(pair):
        row = row_name(relative, int(pd.Index(pair).duplicated().argmax()))
        raise InputError(f"The pair in {row} is listed twice. Give one row for each pair.")

    # The relative effects add up to the pairs' levels, which are then split anew.
    order = np.argsort(pair)
    two_way = TwoWay(graph, weight[order])
    level = np.sum(list(numbers.values()), axis=0)[order]
    parts = split_levels(two_way, level, by_weight="weight" in values)
    effects = parts.intercept[graph.component], parts.left[graph.left], parts.right[graph.right]
    return Labels(left_labels, right_labels).pair_table(
        graph,
        **dict(zip(main, effects, strict=False)),
        estimate=parts.match,
        component=graph.component,
        bridge=graph.bridge,
    )


def _refuse_missing(relative: pd.DataFrame, what: str, missing: np.ndarray) -> None:
    if missing.any():
        raise InputError(
            f"{what} is missing in {row_name(relative, int(missing.argmax()))}. "
            "Write 0 for an effect that the software omitted, and drop unobserved pairs."
        )


def _find_pair(graph: PairGraph, labels: Labels, reference: tuple[object, object]) -> int:
    """Return the reference pair's position among the pairs."""
    if not isinstance(reference, tuple | list) or len(reference) != 2:
        raise InputError(f"reference={reference!r} must be a pair: (left ID, right ID).")
    own = graph.left == labels.left.code(reference[0])
    found = own & (graph.right == labels.right.code(reference[1]))
    if not found.any():
        partners = ", ".join(labels.right.names(graph.right[own][:MOST_PARTNERS]))
        raise InputError(
            f"The pair {tuple(reference)!r} is never observed, so it cannot be the reference. "
            f"Choose an observed pair: {reference[0]!r} is seen with {partners}."
        )
    return int(found.argmax())
