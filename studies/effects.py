"""The match effects' accuracy, and their intervals and test under awkward noise."""

from matchid.replication.effects import ERRORS, noise_trial, trial

from .study import Study

SCHOOLS = [
    {"students": students, "teachers": teachers, "repeats": repeats}
    for repeats in (2, 8)
    for students, teachers in [(10, 5), (40, 10), (160, 20)]
]
# Each fit is told the options that suit its noise, but for one that takes errors to start afresh.
PANELS = [{"errors": errors, "told": errors} for errors in ERRORS]
MISLED = {"errors": "AR(1) of 0.7, across jobs", "told": "AR(1) of 0.7"}

STUDIES = [
    Study("effects_accuracy", trial, SCHOOLS, replications=400, seed=1),
    Study("effects_noise", noise_trial, [*PANELS, MISLED], replications=400, seed=2),
]
