"""The match effects' accuracy, and their intervals and test under non-classical errors."""

from matchid.replication.effects import ERRORS, noise_trial, trial

from .study import Study

SCHOOLS = [
    {"students": students, "teachers": teachers, "repeats": repeats}
    for repeats in (2, 8)
    for students, teachers in [(10, 5), (40, 10), (160, 20)]
]
# Each fit is given the options that suit its errors, except MISLED, which wrongly assumes that the
# errors start afresh in each job.
PANELS = [{"errors": errors, "told": errors} for errors in ERRORS]
MISLED = {"errors": "AR(1) of 0.7, across jobs", "told": "AR(1) of 0.7"}

STUDIES = [
    Study("effects_accuracy", trial, SCHOOLS, replications=400, seed=1),
    Study("effects_noise", noise_trial, [*PANELS, MISLED], replications=400, seed=2),
]
