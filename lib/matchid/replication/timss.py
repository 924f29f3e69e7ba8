"""The TIMSS 2007 exercise of Otani and Sugano (2024), for a reader who has the IEA's files.

This module is tested on small simulated files of the same layout, not on the real ones.
"""

import re
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..display import Caution, Summary
from ..effects import MatchEffects, match_effects
from ..errors import InferenceWarning, InputError
from ..fit import Fit, wald_table
from ..inputs import as_list, as_pandas, check_level, listed, require_columns, suggestion

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["PooledEffects", "load_timss", "pool_plausible_values"]

IDS = {
    "IDCNTRY": "country",
    "IDSCHOOL": "school",
    "IDCLASS": "class",
    "IDSTUD": "student",
    "IDTEACH": "teacher",
}
TEACHER_KEY = ["IDCNTRY", "IDTEACH", "IDLINK"]
# By subfield: the stem of its plausible values, the teacher's major, and the share of time on it.
SUBFIELDS = {
    "physics": ("BSSPHY", "BT4SPSPH", "BT4SCPHY"),
    "chemistry": ("BSSCHE", "BT4SPSCH", "BT4SCCHE"),
    "biology": ("BSSBIO", "BT4SPSBI", "BT4SCLSC"),
    "earth science": ("BSSEAR", "BT4SPSES", "BT4SCESC"),
}
PLAUSIBLE_VALUES = [f"pv{k}" for k in range(1, 6)]
SCORES = [f"{stem}0{k}" for stem, _, _ in SUBFIELDS.values() for k in range(1, 6)]


def load_timss(
    folder: str | Path, country: str | None = None, school: int | None = None
) -> pd.DataFrame:
    """Read the TIMSS 2007 grade 8 files that link students to their science teachers.

    The files are the IEA's SPSS files ``bst<country>m4.sav`` and ``bts<country>m4.sav``. They are
    not distributed with this package.

    Parameters
    ----------
    folder : str or pathlib.Path
        The folder that holds the unpacked files.
    country : str, optional
        The three letters of the country in the files' names, such as ``"jpn"``. By default, every
        country in the folder is read.
    school : int, optional
        The ID of the only school to keep. IDs are unique only within a country, so this keeps the
        school with that ID in each country that is read.

    Returns
    -------
    DataFrame
        One row for each student, science teacher and subfield, with these columns:

        - ``country``, ``school``, ``class``, ``student``, ``teacher``: the IDs.
        - ``subfield``: physics, chemistry, biology or earth science.
        - ``major``: 1 if the teacher majored in the subfield, and 0 if not.
        - ``time_share``: the percentage of teaching time spent on the subfield, which is missing if
          it was not reported.
        - ``pv1`` to ``pv5``: the five plausible values of the student's score.

        The table's ``attrs["links_left_out"]`` counts the links between a student and a teacher
        that have no row in the science teachers' file.

    Raises
    ------
    InputError
        If a file is missing, cannot be read or lacks a variable, or if no student is linked to a
        science teacher.

    See Also
    --------
    pool_plausible_values : Estimate match effects from this table.

    Examples
    --------
    >>> from matchid.replication.timss import load_timss
    >>> data = load_timss("path/to/the/files", school=228)  # doctest: +SKIP
    """
    files = {path.name.lower(): path for path in Path(folder).glob("*")}
    link_files = (re.fullmatch(r"bst(\w{3})m4\.sav", name) for name in files)
    found = sorted(match[1] for match in link_files if match)
    if not found:
        raise InputError(f"{folder} holds no file named like bstjpnm4.sav. Unpack the files there.")
    if country is not None and str(country).lower() not in found:
        raise InputError(f"{folder} has no files for {country!r}. {suggestion(country, found)}")

    codes = found if country is None else [country.lower()]
    tables = []
    left_out = 0
    for code in codes:
        if f"bts{code}m4.sav" not in files:
            raise InputError(f"{folder} lacks bts{code}m4.sav, the science teachers' file.")
        links = _read_links(files[f"bst{code}m4.sav"], school)
        teachers = _read_teachers(files[f"bts{code}m4.sav"])
        linked = links.merge(teachers, on=TEACHER_KEY)
        left_out += len(links) - len(linked)
        tables += [_one_subfield(linked, subfield) for subfield in SUBFIELDS]
    rows = pd.concat(tables)
    if rows.empty:
        where = "" if school is None else f" in school {school!r}"
        raise InputError(f"No student{where} is linked to a science teacher. Check the IDs.")
    # A teacher may take the same student for several courses, but there is only one test.
    merge = {"major": "max", "time_share": "max"} | dict.fromkeys(PLAUSIBLE_VALUES, "first")
    data = rows.groupby([*IDS.values(), "subfield"], as_index=False, dropna=False).agg(merge)
    data.attrs["links_left_out"] = left_out
    return data


@dataclass(frozen=True, repr=False, eq=False)
class PooledEffects(Fit):
    """The fits to each plausible value, combined by Rubin's rules.

    Attributes
    ----------
    average : MatchEffects
        The fit to the mean of the plausible values. The estimator is linear, so its point estimates
        equal the pooled ones. Its standard errors are too small.
    absorbed : tuple of str
        The covariates that were left out, because they never vary within a pair.
    nobs : int
        The number of rows that were used.

    See Also
    --------
    pool_plausible_values : Estimate and combine the fits.
    """

    average: MatchEffects
    absorbed: tuple[str, ...]
    nobs: int
    _matches: pd.DataFrame
    _coefs: list[pd.DataFrame]
    _within: pd.DataFrame
    _level: float
    _cautions: tuple[Caution, ...] = ()

    @property
    def coef(self) -> pd.DataFrame:
        """Return the table of the pooled coefficients, at the fit's confidence level.

        Returns
        -------
        DataFrame
            One row per coefficient, with the columns ``estimate``, ``std_error``, ``lower`` and
            ``upper``.

        Examples
        --------
        >>> import pandas as pd
        >>> from matchid.replication.timss import pool_plausible_values
        >>> data = pd.DataFrame({"country": 1, "student": [1, 2] * 4})
        >>> data["teacher"] = [1, 1, 2, 2] * 2
        >>> data["major"] = [0, 0, 0, 0, 1, 1, 1, 1]
        >>> for k in range(1, 6):  # made-up plausible values
        ...     data[f"pv{k}"] = 500
        ...     data.loc[[0, 4], f"pv{k}"] = [520 + 10 * k, 530]
        >>> pooled = pool_plausible_values(data, x="major")
        >>> pooled.coef["estimate"].round(6).to_dict()
        {'major': -5.0}
        """
        return self.tidy(self._level)

    @property
    def cov(self) -> pd.DataFrame:
        """Return the pooled covariance matrix of the coefficients.

        With m plausible values, it is the mean of the fits' covariances, plus 1 + 1/m times the
        covariance of their estimates.

        Returns
        -------
        DataFrame
            One row and one column per coefficient.

        Examples
        --------
        >>> import pandas as pd
        >>> from matchid.replication.timss import pool_plausible_values
        >>> data = pd.DataFrame({"country": 1, "student": [1, 2] * 4})
        >>> data["teacher"] = [1, 1, 2, 2] * 2
        >>> data["major"] = [0, 0, 0, 0, 1, 1, 1, 1]
        >>> for k in range(1, 6):  # made-up plausible values
        ...     data[f"pv{k}"] = 500
        ...     data.loc[[0, 4], f"pv{k}"] = [520 + 10 * k, 530]
        >>> pooled = pool_plausible_values(data, x="major")
        >>> print(round(pooled.cov.at["major", "major"], 2))
        56.25
        """
        self._warn(self._coefficient_notes())
        m = len(self._coefs)
        between = pd.DataFrame([table["estimate"] for table in self._coefs]).cov()
        return self._within + (1 + 1 / m) * between

    @property
    def matches(self) -> pd.DataFrame:
        """Return the pooled match effects, with standard errors and intervals.

        Returns
        -------
        DataFrame
            One row per pair. The IDs, ``n``, ``estimate``, ``component`` and ``bridge`` are as in
            :class:`matchid.MatchEffects`. The columns ``std_error``, ``lower`` and ``upper`` are
            pooled by Rubin's rules. They are missing if the network of pairs has no cycle, or if no
            pair has two subfields.

        Examples
        --------
        >>> import pandas as pd
        >>> from matchid.replication.timss import pool_plausible_values
        >>> data = pd.DataFrame({"country": 1, "student": [1, 2] * 4})
        >>> data["teacher"] = [1, 1, 2, 2] * 2
        >>> data["major"] = [0, 0, 0, 0, 1, 1, 1, 1]
        >>> for k in range(1, 6):  # made-up plausible values
        ...     data[f"pv{k}"] = 500
        ...     data.loc[[0, 4], f"pv{k}"] = [520 + 10 * k, 530]
        >>> pooled = pool_plausible_values(data, x="major")
        >>> pooled.matches["estimate"].round(6).tolist()
        [10.0, -10.0, -10.0, 10.0]
        """
        if self._matches["std_error"].notna().any():
            self._warn(_with_pooling_advice(self.average.summary().notes))
        return self._matches

    def _coefficients(self, level: float) -> pd.DataFrame:
        return _rubin(self._coefs, self.average.df_resid, level)

    def _coefficient_notes(self) -> Iterable[str]:
        return _with_pooling_advice(self.average._coefficient_notes())

    def _table_rows(self) -> dict[str, object]:
        return {"se_type": "classical, pooled by Rubin's rules"}

    def _table_heading(self) -> str:
        return "score"

    def summary(self) -> Summary:
        """Summarise the pooled fit.

        Returns
        -------
        Summary
            A printable report of the size of the data, the pooled coefficients, and any warnings
            and notes.

        Examples
        --------
        >>> import pandas as pd
        >>> from matchid.replication.timss import pool_plausible_values
        >>> data = pd.DataFrame({"country": 1, "student": [1, 2] * 4})
        >>> data["teacher"] = [1, 1, 2, 2] * 2
        >>> data["major"] = [0, 0, 0, 0, 1, 1, 1, 1]
        >>> for k in range(1, 6):  # made-up plausible values
        ...     data[f"pv{k}"] = 500
        ...     data.loc[[0, 4], f"pv{k}"] = [520 + 10 * k, 530]
        >>> pooled = pool_plausible_values(data, x="major")
        >>> pooled.summary().facts["Pairs"]
        4
        """
        design = self.average.summary()
        # The mean plausible value has less noise than any one of them.
        facts = {name: value for name, value in design.facts.items() if "deviation" not in name}
        title = "Match effects, pooled over plausible values"
        notes = [
            f"{name!r} never varies within a pair of a student and a teacher, so it is left out. "
            "Any effect that it has is included in the agents' effects or the match effects."
            for name in self.absorbed
        ]
        notes += [*self._cautions, *_with_pooling_advice(design.notes)]
        coef = self._coefficients(self._level).drop(columns=["statistic", "p_value"])
        tables = {"Covariates": coef} if len(coef) else {}
        counts = list(facts)[:5]  # of rows, each side's agents, pairs and cycles
        return Summary(title, facts, tables, notes, [*counts, *tables])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the pooled match effects as a heatmap, like the note's Figure 1.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that hold the plot.

        Examples
        --------
        >>> import pandas as pd
        >>> from matchid.replication.timss import pool_plausible_values
        >>> data = pd.DataFrame({"country": 1, "student": [1, 2] * 4})
        >>> data["teacher"] = [1, 1, 2, 2] * 2
        >>> data["major"] = [0, 0, 0, 0, 1, 1, 1, 1]
        >>> for k in range(1, 6):  # made-up plausible values
        ...     data[f"pv{k}"] = 500
        ...     data.loc[[0, 4], f"pv{k}"] = [520 + 10 * k, 530]
        >>> pooled = pool_plausible_values(data, x="major")
        >>> pooled.plot().get_xlabel()
        'teacher (by own effect)'
        """
        return self.average.plot(ax)


def pool_plausible_values(
    data: pd.DataFrame, x: str | list[str] | None = "major", level: float = 0.95
) -> PooledEffects:
    """Estimate match effects on each plausible value, and combine them by Rubin's rules.

    Plausible values are multiple imputations of one score, and not repeated tests. Each fit has
    classical standard errors: the survey's weights and its jackknife are not used.

    Parameters
    ----------
    data : DataFrame
        The rows from :func:`load_timss`, or any table with the columns ``country``, ``student``,
        ``teacher``, ``pv1`` to ``pv5`` and the covariates.
    x : str or list of str or None, default "major"
        The columns of the covariates, as in :func:`matchid.match_effects`. A covariate that never
        varies within a pair, as when each teacher has one subject, is left out, and the summary
        says so. The note's equation (1) also includes the subfield, as in
        ``x=["major", "subfield"]``. Without it, the coefficient of ``major`` picks up the
        differences between the subfields' mean scores.
    level : float, default 0.95
        The confidence level of the intervals.

    Returns
    -------
    PooledEffects
        The pooled fit. Its tables ``matches`` and ``coef`` hold the estimates, with their standard
        errors and intervals.

    Warns
    -----
    InferenceWarning
        If a covariate is missing for only some of a pair's subfields, which creates spurious match
        effects.

    See Also
    --------
    load_timss : Read the TIMSS files.
    matchid.match_effects : Estimate match effects for one outcome.

    References
    ----------
    Barnard and Rubin (1999), "Small-Sample Degrees of Freedom with Multiple Imputation",
    *Biometrika* 86(4).

    Examples
    --------
    In these data, student 1 does 40 points better with teacher 1.

    >>> import pandas as pd
    >>> from matchid.replication.timss import pool_plausible_values
    >>> data = pd.DataFrame({"country": 1, "student": [1, 2] * 4})
    >>> data["teacher"] = [1, 1, 2, 2] * 2
    >>> data["major"] = [0, 0, 0, 0, 1, 1, 1, 1]
    >>> for k in range(1, 6):  # made-up plausible values
    ...     data[f"pv{k}"] = 500
    ...     data.loc[[0, 4], f"pv{k}"] = [520 + 10 * k, 530]
    >>> pooled = pool_plausible_values(data, x="major")
    >>> pooled.matches["estimate"].round(6).tolist()
    [10.0, -10.0, -10.0, 10.0]
    """
    check_level(level)
    data = as_pandas(data)
    covariates = as_list(x)
    require_columns(data, ["country", "student", "teacher", *PLAUSIBLE_VALUES, *covariates])
    # IDs are unique only within a country.
    country = ["country"] if data["country"].nunique() > 1 else []
    left = [*country, "student"]
    right = [*country, "teacher"]

    # Every fit must use the same rows, so a row that lacks one value lacks them all.
    score = data[PLAUSIBLE_VALUES].mean(axis=1, skipna=False)
    values = {name: data[name].where(score.notna()) for name in PLAUSIBLE_VALUES}
    data = data.assign(score=score, **values)

    pairs = data.dropna(subset=["score", *covariates]).groupby(["country", "student", "teacher"])
    x = [name for name in covariates if (pairs[name].nunique() > 1).any()]
    absorbed = tuple(name for name in covariates if name not in x)
    average = match_effects(data, "score", left, right, x)
    fits = [match_effects(data, y, left, right, x) for y in PLAUSIBLE_VALUES]

    intervals = ["std_error", "lower", "upper"]
    pooled = dict.fromkeys(intervals, np.nan)
    # The pooled result gives each warning once, when the affected numbers are read.
    with warnings.catch_warnings(action="ignore", category=InferenceWarning):
        coefs = [fit.coef for fit in fits]
        within = sum(fit.cov for fit in fits) / len(fits)
        if average.df_resid and average.intercepts["cycles"].any():
            tables = [fit.inference() for fit in fits]
            pooled = _rubin(tables, average.df_resid, level)[intervals]
    matches = average.matches.assign(**pooled)
    cautions = tuple(_on_omitted_answers(data, covariates))
    fit = PooledEffects(average, absorbed, average.nobs, matches, coefs, within, level, cautions)
    fit._warn(cautions)
    return fit


def _on_omitted_answers(data: pd.DataFrame, covariates: list[str]) -> Iterator[Caution]:
    """Yield a warning if missing covariates drop only some of a pair's subfields.

    A student's scores repeat for each teacher, so all the student's pairs must keep the same
    subfields.
    """
    omitted = data[covariates].isna().any(axis=1)
    share = omitted.groupby([data["country"], data["student"], data["teacher"]]).mean()
    if partial := share.between(0, 1, inclusive="neither").sum():
        yield Caution(
            f"In {partial:,} pairs of a student and a teacher, {listed(covariates)} has a missing "
            "value for some subfields, whose rows are dropped. These pairs' means then cover "
            "different subfields from the student's other pairs, which creates match effects "
            "where there are none. Fill in the missing answers, or drop all the rows of those "
            "teachers."
        )


def _with_pooling_advice(notes: Iterable[str]) -> Iterator[str]:
    """Yield one fit's notes, adding how to use any option that they advise, such as time=."""
    for note in notes:
        if re.search(r"\w=", note):
            amended = (
                f"{note} These options belong to match_effects, and pool_plausible_values does "
                "not accept them. To use them, fit each plausible value with match_effects, and "
                "pool the fits yourself."
            )
            yield Caution(amended) if isinstance(note, Caution) else amended
        else:
            yield note


def _rubin(tables: list[pd.DataFrame], df_complete: int, level: float) -> pd.DataFrame:
    """Pool m tables of estimates by Rubin's rules, with Barnard and Rubin's degrees of freedom.

    With U the mean squared standard error, B the variance of the estimates across the tables, and
    n the degrees of freedom of one fit, ``df_complete``:

        total = U + (1 + 1/m) B
        lost = (1 + 1/m) B / total                     the share of the variance due to imputation
        df_observed = n (n + 1) / (n + 3) (1 − lost)
        1 / df = lost² / (m − 1) + 1 / df_observed
    """
    m = len(tables)
    estimates = np.array([table["estimate"] for table in tables])
    U = np.mean([table["std_error"] ** 2 for table in tables], axis=0)
    B = estimates.var(axis=0, ddof=1)
    imputation = (1 + 1 / m) * B
    total = U + imputation
    # Where U is zero, as on a bridge, the ratio would be rounding over rounding.
    lost = np.divide(imputation, total, out=np.zeros_like(total), where=total > imputation)
    df_observed = df_complete * (df_complete + 1) / (df_complete + 3) * (1 - lost)
    df = 1 / (lost**2 / (m - 1) + 1 / df_observed) if df_complete else np.nan
    pooled = pd.Series(estimates.mean(axis=0), tables[0].index)
    return wald_table(pooled, np.sqrt(total), level, df)


def _read_links(path: Path, school: int | None) -> pd.DataFrame:
    """Return one row per student and course, with the student's plausible values."""
    links, labels = _read_spss(path, [*IDS, "IDLINK", *SCORES])
    for name in SCORES:
        links[name] = _without_codes(links[name], labels[name])
    return links if school is None else links[links["IDSCHOOL"] == school]


def _read_teachers(path: Path) -> pd.DataFrame:
    """Return one row per teacher and course, with majors as 1 or 0 and the shares of time."""
    _, majors, times = zip(*SUBFIELDS.values(), strict=True)
    teachers, labels = _read_spss(path, [*TEACHER_KEY, *majors], optional=times)
    if teachers.duplicated(TEACHER_KEY).any():
        raise InputError(
            f"{path.name} has several rows with the same {', '.join(TEACHER_KEY)}, so students "
            "cannot be linked to teachers. Use the IEA's original file."
        )
    for name in majors:
        answers = {code: label.strip().upper() for code, label in labels[name].items()}
        if not {"YES", "NO"} <= set(answers.values()):
            raise InputError(f"{name} in {path.name} must have the value labels YES and NO.")
        teachers[name] = teachers[name].map(answers).map({"YES": 1.0, "NO": 0.0})
    for name in times:
        teachers[name] = _without_codes(teachers[name], labels[name])
    return teachers


def _read_spss(
    path: Path, required: list[str], optional: tuple[str, ...] = ()
) -> tuple[pd.DataFrame, dict[str, dict[float, str]]]:
    """Return the named variables and their value labels, ignoring the case of the names."""
    import pyreadstat

    wanted = [*required, *optional]
    try:
        names = pyreadstat.read_sav(path, metadataonly=True)[1].column_names
        present = [name for name in names if name.upper() in wanted]
        data, meta = pyreadstat.read_sav(path, usecols=present)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise InputError(f"{path.name} cannot be read as an SPSS file: {error}") from error
    data = pd.DataFrame(data).rename(columns=str.upper)
    if absent := [name for name in required if name not in data]:
        raise InputError(f"{path.name} lacks {', '.join(absent)}. Is it TIMSS 2007, grade 8?")
    data = data.astype({name: "Int64" for name in required if name.startswith("ID")})
    labels = {name.upper(): values for name, values in meta.variable_value_labels.items()}
    return data.reindex(columns=wanted), {name: labels.get(name, {}) for name in wanted}


def _without_codes(values: pd.Series, labels: dict[float, str]) -> pd.Series:
    """Return the values with labelled sentinel codes, such as 999 for OMITTED, made missing."""
    return values.mask(values.isin(list(labels)))


def _one_subfield(linked: pd.DataFrame, subfield: str) -> pd.DataFrame:
    """Return the IDs and this subfield's columns, under the names that all subfields share."""
    stem, major, time = SUBFIELDS[subfield]
    names = IDS | {major: "major", time: "time_share"}
    names |= {f"{stem}0{k}": name for k, name in enumerate(PLAUSIBLE_VALUES, start=1)}
    return linked[list(names)].rename(columns=names).assign(subfield=subfield)
