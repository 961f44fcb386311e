"""Darcy for 400 members against a loop that assembles each sparse matrix and calls `spsolve`."""

from timing import print_table, side_by_side  # isort: skip

import numpy as np
from scipy.sparse import diags
from scipy.sparse.linalg import spsolve

from sparsekalman.models.darcy import Darcy

MODEL = Darcy()
H = MODEL.spacing
WIDTHS = H * np.r_[0.5, np.ones(13), 0.5]
TOPS = np.minimum(MODEL.grid + H / 2, 1)
LOAD = np.outer(np.diff(137 * (np.maximum(TOPS - 4 / 6, 0) + np.maximum(TOPS - 5 / 6, 0))), WIDTHS)
LOAD[:, 0] += 500 * WIDTHS[1:]


def one_by_one(members):
    outputs = []
    for conductivity in np.exp(MODEL.log_conductivity(members)):
        east = (conductivity[1:] * WIDTHS[1:, None] / H * (np.arange(15) < 14)).ravel()
        south = (conductivity[:-1] * WIDTHS / H).ravel()
        centre = east + np.roll(east, 1) + south + np.r_[south[15:], np.zeros(15)]
        matrix = diags([centre, -east[:-1], -east[:-1], -south[15:], -south[15:]], [0, 1, -1, 15, -15], format="csc")
        outputs.append(100 + spsolve(matrix, LOAD.ravel()))
    return np.array(outputs)


if __name__ == "__main__":
    members = 0.05 * np.random.default_rng(0).standard_normal((400, 400))
    loop, banded = side_by_side(lambda: one_by_one(members), lambda: MODEL(members), repeats=15)
    difference = np.abs(MODEL(members) / one_by_one(members) - 1).max()
    row = ["Darcy, 400 members", f"{1e3 * banded:.0f}", f"{loop / banded:.1f}", f"{difference:.0e}"]
    print_table(["model", "ms", "times as fast", "relative difference"], [row])
