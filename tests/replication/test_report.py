import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt

import matchid
from matchid.replication import Claim, Exhibits
from matchid.replication.exhibits import show_claims
from matchid.replication.report import exhibit_files, recorded_claims, report_parts


@pytest.fixture
def shown(tmp_path, monkeypatch):
    outputs = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("IPython.display.display", lambda bundle, raw: outputs.append(bundle))
    monkeypatch.setattr("matchid.plotting.use_style", lambda: None)
    return outputs


def test_a_wrong_result_changes_its_status_in_the_report(shown):
    def status(data):
        statistic = matchid.match_effects(data, "score", "worker", "machine").test().statistic
        claim = Claim("F test", 46.13, statistic, "Analysis of variance.", tolerance=0.005)
        Exhibits("page").record([claim])
        return recorded_claims("page").Status.item()

    machines = matchid.load_dataset("machines")
    assert status(machines) == "reproduced"
    machines.loc[0, "score"] += 1
    assert status(machines) == "differs"


@pytest.mark.parametrize(
    ("printed", "computed", "options", "status"),
    [
        (1.75, 1.71, {"tolerance": 0.005}, "differs"),
        (1.0, np.nan, {"tolerance": 9}, "differs"),
        ("identified", "identified", {}, "reproduced"),
        (True, np.False_, {}, "differs"),
        ("heatmap", None, {}, "cannot be checked"),
        ([0, 0, 0, 0], [0, 0, 1, 2], {"tolerance": [0, 0, 1, 1], "share": 0.75}, "reproduced"),
        ([0, 0, 0, 0], [0, 0, 1, 2], {"tolerance": [0, 0, 1, 1]}, "differs"),
    ],
)
def test_status_follows_from_the_values(printed, computed, options, status):
    assert Claim("item", printed, computed, "reason", **options).status == status


def test_an_empty_comparison_cannot_pass():
    with pytest.raises(matchid.InputError, match="shape"):
        Claim("item", [], [], "reason").row()


def test_the_report_follows_the_note_and_sets_slips_apart(shown):
    Exhibits("one").record(
        [
            Claim("Z late", 1, 1, "", place=10, kind="misprint"),
            Claim("Y failed", 1, 2, "", place=2),
            Claim("Slip", 1, 2, "", place=1, kind="misprint"),
            Claim("Theorem", 1, 1, "", place=11, main=True),
        ]
    )
    Exhibits("two").record(
        [Claim("A tie", 1, None, "", place=2), Claim("Unclear", 1, 2, "", kind="reading")]
    )
    parts = report_parts(recorded_claims("one", "two"))
    assert [(name, rows.Item.tolist()) for name, rows in parts.items()] == [
        ("main", ["Theorem"]),
        ("other", ["Y failed", "A tie", "Z late"]),
        ("misprints", ["Slip"]),
        ("readings", ["Unclear"]),
    ]
    assert parts["other"].Outcome.tolist() == ["differs", "cannot be checked", "reproduced"]
    with pytest.raises(matchid.InputError, match="Run that page first"):
        recorded_claims("other")


@pytest.mark.parametrize(
    ("printed", "computed", "shown_as"),
    [
        (np.zeros(300), np.arange(300) >= 205, ("300 values", "205 of 300 agree")),
        (True, np.False_, ("holds", "does not hold")),
        ("identified", "identified", ("identified", "identified")),
    ],
)
def test_a_row_gives_its_values_in_words(printed, computed, shown_as):
    row = Claim("item", printed, computed, "reason").row()
    assert (row["Printed"], row["Ours"]) == shown_as


@pytest.mark.parametrize(
    ("label", "ending"),
    [
        ("tbl-a", "Evidence: {numref}`tbl-a`."),
        ("eq-a", "Evidence: equation {eq}`eq-a`."),
        ("prop-a", "Evidence: {prf:ref}`prop-a`."),
        ("authors-output", "Evidence: {ref}`authors-output`."),
        (None, "Why."),
    ],
)
def test_a_recorded_claim_keeps_the_link_to_its_evidence(shown, label, ending):
    Exhibits("page").record([Claim("Table 5", 1, 2, "Why.", evidence=label)])
    show_claims(recorded_claims("page"), "rows", "Caption.")
    assert f"{ending} |" in shown[-1]["text/markdown"]
    assert "`" not in shown[-1]["text/html"] and ">differs<" in shown[-1]["text/html"]


def test_a_page_without_claims_adds_no_row(shown):
    Exhibits("one").record([Claim("Result 1", 1, 1, "")])
    Exhibits("two").table(pd.DataFrame({"x": [1]}), "t", "Caption.")
    assert recorded_claims("one", "two").Item.tolist() == ["Result 1"]


def test_agreement_that_rests_on_our_reading_is_not_counted_as_reproduced(shown):
    Exhibits("page").record([Claim("Relabelled", 1, 1, "", kind="reading")])
    assert recorded_claims("page").Outcome.item() == "depends on the reading"
    assert "reproduced" not in shown[0]["text/markdown"] + shown[0]["text/html"]


def test_a_table_shows_text_as_typed_and_saves_unrounded_numbers(shown):
    table = pd.DataFrame({"id": ["<b>a|*b*_c_$x$"], "value": [-0.0012345]})
    Exhibits("page").table(table, "t", "Caption.")
    rendered = MarkdownIt().enable("table").render(shown[0]["text/markdown"])
    for html in (rendered, shown[0]["text/html"]):
        assert ">&lt;b&gt;a|*b*_c_$x$<" in html and ">0.00<" in html
    pd.testing.assert_frame_equal(pd.read_csv(exhibit_files("page").file.item()), table)


def test_an_overturned_claim_is_quoted_each_time_and_stops_nothing():
    show = Exhibits("page")
    with warnings.catch_warnings(record=True, action="default") as caught:
        for holds in (False, True, False):
            show.expect(holds, "The bias grows.")
    assert ["“The bias grows.”" in str(warning.message) for warning in caught] == [True, True]


def test_a_readers_own_style_changes_no_figure():
    with plt.rc_context({"savefig.bbox": "tight", "font.family": "serif"}):
        Exhibits("page")
        assert plt.rcParams["savefig.bbox"] is None
        assert plt.rcParams["font.family"] == ["sans-serif"]
