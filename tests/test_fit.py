"""What every fit shares: its warnings, and the look of its summary."""

import copy
import pickle
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import matchid
from matchid.display import Caution
from matchid.fit import Fit, wald_table

ESTIMATES = pd.Series({"small": -0.0035, "large": 12.3, "unknown": np.nan})
ERRORS = [0.0005, 9, np.nan]
NOTES = ["This explains.", Caution("A <cause>. A remedy.")]


@dataclass(frozen=True, repr=False)
class Doubted(Fit):
    def summary(self):
        facts, tables = {"N": 3, "Unlisted": 7, "Fit": 0.5}, {"Table": self._coefficients(0.95)}
        return matchid.Summary("Title", facts, tables, NOTES, ["N", "Table", "Absent", "Fit"])

    def _coefficients(self, level):
        return wald_table(ESTIMATES, ERRORS, level)

    def _coefficient_notes(self):
        return NOTES


def test_a_caution_is_raised_once_per_fit_at_the_users_line_even_after_a_summary():
    fits = Doubted(), Doubted()
    with warnings.catch_warnings(record=True, action="always") as caught:
        for fit in fits:
            repr(fit), fit.conf_int(), fit.tidy()
    raised = [(str(each.message), each.category, each.filename) for each in caught]
    assert raised == 2 * [(NOTES[1], matchid.InferenceWarning, __file__)]


def test_a_warning_made_an_error_stops_every_call():
    fit = Doubted()
    for _ in range(2):
        with warnings.catch_warnings(action="error"), pytest.raises(matchid.InferenceWarning):
            fit.tidy()


@pytest.mark.parametrize(
    "saved", [copy.copy, copy.deepcopy, lambda f: pickle.loads(pickle.dumps(f))]
)
def test_a_saved_fit_warns_again(saved):
    fit = Doubted()
    with pytest.warns(matchid.InferenceWarning):
        fit.tidy()
    with pytest.warns(matchid.InferenceWarning, match="^A <cause>"):
        saved(fit).tidy()
    with warnings.catch_warnings(action="error"):
        fit.tidy()


def test_a_caution_among_the_notes_begins_with_warning_and_is_shown_so_once():
    summary = Doubted().summary()
    assert [str(note) for note in summary.notes] == [NOTES[0], "Warning: A <cause>. A remedy."]
    again = matchid.Summary("Title", notes=summary.notes)
    for text in (str(summary), summary._repr_html_(), str(again)):
        assert text.count("Warning") == 1


def test_a_caution_is_still_found_among_the_notes_by_its_bare_message():
    notes = Doubted().summary().notes
    assert "A <cause>. A remedy." in notes and "A <cause>. A remedy." in set(notes)
    assert notes[1].startswith("A <cause>") and notes[1] != "A <cause>."


def test_a_summary_puts_warnings_first_and_explanations_last():
    summary = Doubted().summary()
    for text in (str(summary), summary._repr_html_()):
        places = [text.index(part) for part in ("A remedy", "N", "Table", "Fit", "This explains")]
        assert places == sorted(places) and "Unlisted" not in text
    assert "&lt;cause&gt;" in summary._repr_html_() and summary.facts["Unlisted"] == 7


def test_decimals_line_up_and_show_the_smallest_number():
    small, large = (line for line in str(Doubted()).splitlines() if line[:5] in ("small", "large"))
    points = [[k for k, sign in enumerate(line) if sign == "."] for line in (small, large)]
    assert points[0] == points[1] and small.split()[1:3] == ["-0.00350", "0.00050"]


def test_a_kind_of_plot_given_in_place_of_the_axes_is_refused():
    fit = matchid.match_effects(matchid.load_dataset("machines"), "score", "worker", "machine")
    with pytest.raises(matchid.InputError, match="kind="):
        fit.plot("intervals")


@pytest.mark.parametrize(("df", "law"), [((), stats.norm), ((7,), stats.t(7))])
def test_tests_and_intervals_are_scipys(df, law):
    row = wald_table(ESTIMATES, ERRORS, 0.9, *df).loc["large"]
    expected = 2 * law.sf(12.3 / 9), 12.3 + 9 * law.ppf(0.05), 12.3 + 9 * law.ppf(0.95)
    assert row[["p_value", "lower", "upper"]].tolist() == pytest.approx(expected)
