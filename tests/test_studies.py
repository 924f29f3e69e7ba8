"""The stored studies are whole, and are what today's code gives."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import matchid
from matchid.replication.stored import load_study, study_names
from studies.study import Study, all_studies

STUDIES = all_studies()


@pytest.mark.studies
@pytest.mark.filterwarnings("default")  # as under `make studies`
@pytest.mark.parametrize("name", STUDIES)
def test_a_stored_study_is_not_stale(name):
    assert STUDIES[name].staleness() is None, f"Run `make studies STUDY={name}`."


def test_every_study_is_stored_at_full_size():
    assert study_names() == sorted(STUDIES)
    for name, study in STUDIES.items():
        rows = load_study(name)
        assert rows.select_dtypes(float).nunique().max() > 200, f"{name} would hide a change"
        counts = rows.groupby("position")["replication"].nunique()
        assert len(counts) == len(study.designs) and counts.min() >= 200, name


@pytest.mark.studies
def test_a_change_in_an_estimator_makes_its_study_stale(monkeypatch):
    inference = matchid.MatchEffects.inference
    monkeypatch.setattr(
        matchid.MatchEffects, "inference", lambda fit: inference(fit).eval("shrunk = shrunk * 0.99")
    )
    assert "'shrunk_squared_error' was" in STUDIES["effects_accuracy"].staleness()


def mean_of_draws(change=lambda mean, number: mean):
    def trial(rng, n, label):
        mean = change(rng.normal(size=n).mean(), rng.bit_generator.seed_seq.spawn_key[0])
        return {"mean": mean, "high": mean > 0, "gap": None if mean > 0 else True}

    return trial


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.setattr("studies.study.FOLDER", tmp_path)
    monkeypatch.setenv("MATCHID_WORKERS", "1")
    designs = [{"n": 5, "label": 1}, {"n": 9, "label": "two", "replications": 6}]
    study = Study("means", mean_of_draws(), designs, replications=10)
    assert study.staleness() == "it is not stored"
    study.store()
    return study


def test_rounding_does_not_make_a_study_stale_even_if_it_tips_one_replication(stored):
    assert pd.read_parquet(stored.path).groupby("n").size().to_dict() == {5: 10, 9: 6}
    for change in (lambda x, _: x * (1 + 1e-9), lambda x, number: x + (number == 0)):
        assert replace(stored, trial=mean_of_draws(change)).staleness() is None


@pytest.mark.parametrize(
    "change",
    [
        {"trial": mean_of_draws(lambda x, _: x * 1.001)},
        {"trial": mean_of_draws(lambda x, _: np.nan)},
        {"trial": lambda rng, n, label: mean_of_draws()(rng, n, label) | {"new": 1}},
        {"seed": 1},
        {"replications": 11},
        {"designs": [{"n": 5, "label": 1}, {"n": 9, "label": "2", "replications": 6}]},
    ],
)
def test_any_other_change_does(stored, change):
    assert replace(stored, **change).staleness()


def test_an_interrupted_run_leaves_the_stored_rows_as_they_were(stored):
    def interrupted(rng, n, label):
        if n == 9:
            raise KeyboardInterrupt
        return {"mean": 0}

    before = stored.path.read_bytes()
    with pytest.raises(KeyboardInterrupt):
        replace(stored, trial=interrupted).store()
    assert stored.path.read_bytes() == before
