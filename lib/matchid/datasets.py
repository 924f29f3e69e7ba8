"""The data sets that ship with the package."""

from importlib.resources import files

import pandas as pd

from .inputs import check_choice

FOLDER = files("matchid.data")
_FILES = [file.name for file in FOLDER.iterdir() if file.name.endswith(".csv")]
DATASETS = tuple(sorted(name.removesuffix(".csv") for name in _FILES))


def load_dataset(name: str) -> pd.DataFrame:
    """Load one of the example data sets that come with the package.

    The book's page "The replication package" gives the source and licence of each data set, and
    says how it was constructed.

    Parameters
    ----------
    name : str
        The name of the data set. The choices are listed under Returns.

    Returns
    -------
    pandas.DataFrame
        The data, with the following columns. The first four data sets are panels for match effects,
        and the next three record who matches with whom.

        ``"baseball"``
            Major league batting: ``player``, ``year``, ``team``, ``plate_appearances``, ``age`` and
            ``ops`` (on-base plus slugging percentage).
        ``"flights"``
            Monthly delays on routes out of New York: ``route``, ``airline``, ``month``, ``flights``
            and ``delay``.
        ``"machines"``
            The productivity of six workers on three machines: ``worker``, ``machine`` and
            ``score``.
        ``"star"``
            Test scores from Project STAR: ``student``, ``school``, ``grade``, ``teacher``,
            ``class_type``, ``subject`` and ``score``.
        ``"ceosal2"``
            Chief executives and their firms: ``salary``, ``age``, ``college``, ``grad``,
            ``comten``, ``ceoten``, ``sales``, ``profits``, ``mktval``, ``lsalary``, ``lsales`` and
            ``lmktval``.
        ``"cps91"``
            Couples in the Current Population Survey: ``husage`` and ``huseduc`` for the husband,
            and ``age`` and ``educ`` for the wife.
        ``"vietnam"``
            Couples and single people: ``commune``, ``man_age`` and ``woman_age``. The survey does
            not link spouses, so the couples are reconstructed.
        ``"otani2024_tables"``
            The published tables of the note on matching costs, with one row per cell: ``table``,
            ``case``, ``ir``, ``ir_weight``, ``beta2``, ``n``, ``model``, ``quantity``,
            ``statistic`` and ``value``.

    Raises
    ------
    InputError
        If there is no data set of that name.

    See Also
    --------
    read_table : Read your own data from a file.

    Examples
    --------
    >>> import matchid
    >>> matchid.load_dataset("machines").head(2)
       worker machine  score
    0       1       A   52.0
    1       1       A   52.8
    """
    check_choice("name", name, DATASETS)
    with (FOLDER / f"{name}.csv").open("rb") as file:
        # Only an empty cell is missing: one of the published models is called "None".
        return pd.read_csv(file, keep_default_na=False, na_values=[""])
