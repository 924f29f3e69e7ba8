"""The random numbers behind the table in Section 3 of the note on the linear-Gaussian model."""

from importlib.resources import files

import numpy as np
import pandas as pd

from ...arrays import Floats


def note_draws() -> tuple[Floats, Floats, Floats]:
    """Return the standard normal numbers that the seeds in the note's script give in Julia 1.6.

    ``data/README.md`` says how they were made.

    Returns
    -------
    z : array of shape (500, 2)
        Each upstream firm's two observed traits, before they are scaled to their variances.
    eps : array of shape (500,)
        Each firm's hidden trait in the data.
    simulated_eps : array of shape (100, 500)
        Each firm's hidden trait in the simulated markets, with one row per market.
    """
    with (files("matchid.data") / "gaussian_note_draws.parquet").open("rb") as file:
        draws = pd.read_parquet(file)
    simulated_eps = np.ascontiguousarray(draws.filter(like="eps_").T)
    return draws[["z1", "z2"]].to_numpy(), draws["eps"].to_numpy(), simulated_eps
