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
    """Read the grade 8 SPSS files ``bst<country>m4.sav`` and ``bts<country>m4.sav``.

    Parameters
    ----------
    folder : path
    country : str, optional
        The three letters in the files' names. By default, every country in the folder.
    school : int, optional
        Keep this school ID alone. IDs are unique only within a country.

    Returns
    -------
    DataFrame
        A row for each student, science teacher and subfield: the IDs; ``major`` (1 if the
        teacher majored in the subfield); ``time_share`` (the percentage of teaching time spent on
        it, missing if not reported); and the plausible values ``pv1`` to ``pv5``. Links with no
        row in the science teachers' file are counted in ``attrs["links_left_out"]``.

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
    """Fits to each plausible value, combined by Rubin's rules.

    Attributes
    ----------
    average : MatchEffects
        The fit to the mean plausible value. The estimator is linear, so its point estimates are
        the pooled ones. Its standard errors are too small.
    absorbed : tuple of str
        The covariates that were left out, because no pair has two values of them.
    nobs : int
        The rows used.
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
        """The pooled coefficients: :meth:`tidy` at the fit's ``level``."""
        return self.tidy(self._level)

    @property
    def cov(self) -> pd.DataFrame:
        """The coefficients' covariance: that within the fits, plus that between them."""
        self._warn(self._coefficient_notes())
        m = len(self._coefs)
        between = pd.DataFrame([table["estimate"] for table in self._coefs]).cov()
        return self._within + (1 + 1 / m) * between

    @property
    def matches(self) -> pd.DataFrame:
        """As in :class:`matchid.MatchEffects`, with pooled ``std_error``, ``lower`` and ``upper``.

        These are missing where the design has no cycle, or no pair has two subfields.
        """
        if self._matches["std_error"].notna().any():
            self._warn(_without_options(self.average.summary().notes))
        return self._matches

    def _coefficients(self, level: float) -> pd.DataFrame:
        return _rubin(self._coefs, self.average.df_resid, level)

    def _coefficient_notes(self) -> Iterable[str]:
        return _without_options(self.average._coefficient_notes())

    def _table_rows(self) -> dict[str, object]:
        return {"se_type": "classical, pooled by Rubin's rules"}

    def _table_heading(self) -> str:
        return "score"

    def summary(self) -> Summary:
        design = self.average.summary()
        # The mean plausible value has less noise than any one of them.
        facts = {name: value for name, value in design.facts.items() if "deviation" not in name}
        title = "Match effects, pooled over plausible values"
        notes = [
            f"No pair has two values of {name!r}, so it is left out, and any effect that it has "
            "is part of the agents' or the match effects."
            for name in self.absorbed
        ]
        notes += [*self._cautions, *_without_options(design.notes)]
        coef = self._coefficients(self._level).drop(columns=["statistic", "p_value"])
        tables = {"Covariates": coef} if len(coef) else {}
        counts = list(facts)[:5]  # of rows, each side's agents, pairs and cycles
        return Summary(title, facts, tables, notes, [*counts, *tables])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The heatmap of the pooled match effects: the note's Figure 1."""
        return self.average.plot(ax)


def pool_plausible_values(
    data: pd.DataFrame, x: str | list[str] | None = "major", level: float = 0.95
) -> PooledEffects:
    """Estimate match effects on each plausible value, and combine them by Rubin's rules.

    Plausible values are imputations of one score, not repeated tests. Each fit's standard errors
    are classical: the survey's weights and jackknife are not used.

    Parameters
    ----------
    data : DataFrame
        Rows from :func:`load_timss`.
    x : str or list of str, optional
        Covariates, as in :func:`matchid.match_effects`. One that the pairs absorb, as when each
        teacher has one subject, is left out, and the summary says so. The note's equation (1) also
        has the subfield, as in ``x=["major", "subfield"]``. Without it, the major's coefficient
        picks up the differences between the subfields' mean scores.
    level : float
        The intervals' coverage.

    References
    ----------
    Barnard and Rubin (1999), "Small-Sample Degrees of Freedom with Multiple Imputation",
    *Biometrika* 86(4).

    Examples
    --------
    Made-up plausible values, in which student 1 does 40 points better with teacher 1:

    >>> import pandas as pd
    >>> from matchid.replication.timss import pool_plausible_values
    >>> data = pd.DataFrame({"country": 1, "student": [1, 2] * 4, "teacher": [1, 1, 2, 2] * 2})
    >>> for k in range(1, 6):
    ...     data[f"pv{k}"] = [520 + 10 * k, 500, 500, 500, 530, 500, 500, 500]
    >>> pool_plausible_values(data, x=None).matches["estimate"].round(6).tolist()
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
    # The result raises the cautions once, where its numbers are read.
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
    """A student's scores repeat for each teacher, so the pairs must keep the same subfields."""
    omitted = data[covariates].isna().any(axis=1)
    share = omitted.groupby([data["country"], data["student"], data["teacher"]]).mean()
    if partial := share.between(0, 1, inclusive="neither").sum():
        yield Caution(
            f"In {partial:,} pairs of a student and a teacher, {listed(covariates)} has a missing "
            "value for some subfields, whose rows are dropped. These pairs are then judged on "
            "other scores than the student's other pairs, which creates match effects where "
            "there are none. Fill in the missing answers, or drop all the rows of those teachers."
        )


def _without_options(notes: Iterable[str]) -> Iterator[str]:
    """The notes of one fit. Those that advise an option, as in time=, add that pooling has none."""
    for note in notes:
        if re.search(r"\w=", note):
            amended = (
                f"{note} No option of pool_plausible_values helps: fit each plausible value with "
                "match_effects, and pool the fits yourself."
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
    """A row for each student and course, with the student's plausible values."""
    links, labels = _read_spss(path, [*IDS, "IDLINK", *SCORES])
    for name in SCORES:
        links[name] = _without_codes(links[name], labels[name])
    return links if school is None else links[links["IDSCHOOL"] == school]


def _read_teachers(path: Path) -> pd.DataFrame:
    """A row for each teacher and course, with majors as 1 or 0 and the shares of time."""
    _, majors, times = zip(*SUBFIELDS.values(), strict=True)
    teachers, labels = _read_spss(path, [*TEACHER_KEY, *majors], optional=times)
    if teachers.duplicated(TEACHER_KEY).any():
        raise InputError(f"{path.name} has several rows for one {', '.join(TEACHER_KEY)}.")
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
    """The named variables and their value labels, whatever the case of the names in the file."""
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
    """A labelled value of a quantity, such as 999 for OMITTED, is a code for a missing one."""
    return values.mask(values.isin(list(labels)))


def _one_subfield(linked: pd.DataFrame, subfield: str) -> pd.DataFrame:
    """The IDs and this subfield's columns, under the names that all subfields share."""
    stem, major, time = SUBFIELDS[subfield]
    names = IDS | {major: "major", time: "time_share"}
    names |= {f"{stem}0{k}": name for k, name in enumerate(PLAUSIBLE_VALUES, start=1)}
    return linked[list(names)].rename(columns=names).assign(subfield=subfield)
