"""A 30-step solve against the printed formulas in plain NumPy, and against its own arithmetic."""

from timing import print_table, side_by_side  # isort: skip

import warnings
from functools import partial

import numpy as np

import sparsekalman as sk

STEPS, ALPHA, NOISE, PRIOR = 30, 0.5, 0.01, 0.1


def printed(kind, matrix, y, n):
    k, d = matrix.shape
    rng = np.random.default_rng(0)
    u = first = np.sqrt(PRIOR) * rng.standard_normal((n, d))
    p = np.cov(first.T, bias=True) if kind is sk.IEKF else PRIOR * np.eye(d)
    share = (1 if kind is sk.IEKF else 2) / ALPHA
    for _ in range(STEPS):
        g = u @ matrix.T
        du, dg = u - u.mean(axis=0), g - g.mean(axis=0)
        jacobian = (du.T @ dg / n).T @ np.linalg.pinv(du.T @ du / n)
        gain = p @ jacobian.T @ np.linalg.inv(jacobian @ p @ jacobian.T + NOISE * np.eye(k))
        data = y + np.sqrt(share * NOISE) * rng.standard_normal((n, k))
        means = first if kind is sk.IEKF else np.sqrt(share * PRIOR) * rng.standard_normal((n, d))
        u = u + ALPHA * ((data - g) @ gain.T + (means - u) @ (np.eye(d) - gain @ jacobian).T)
    return u


def ours(kind, matrix, y, n):
    problem = sk.Problem(y, NOISE, PRIOR, dim=matrix.shape[1])
    method = kind(n, STEPS, ALPHA)
    return sk.solve(lambda u: u @ matrix.T, problem, method=method, hyperprior=None, vectorized=True, seed=0).ensemble


def operations(kind, d, k, n):
    """The least that a step needs: symmetric products count half, and a Cholesky factor a third of a cube."""
    model = 2 * n * d * k
    slopes = n * d**2 + d**3 / 3 + 2 * n * d * k + 2 * d**2 * k
    gain = d * k**2 + k**3 / 3 + 2 * k**2 * d + (2 * d**2 * k if kind is sk.IEKF else 0)
    return STEPS * (model + slopes + gain + 4 * n * d * k)


def draws(kind, d, k, n):
    rng = np.random.default_rng(0)
    for _ in range(STEPS):
        rng.standard_normal((n, k if kind is sk.IEKF else k + d))


def main():
    warnings.simplefilter("ignore", sk.InversionWarning)
    rng = np.random.default_rng(1)
    square = rng.standard_normal((1000, 1000))
    rows, rates = [], []
    for d, k, n in ((300, 100, 300), (400, 210, 400), (300, 100, 400)):
        matrix, y = rng.standard_normal((k, d)), rng.standard_normal(k)
        for kind in (sk.IEKF, sk.IEKFSL):
            plain, fast = (partial(solver, kind, matrix, y, n) for solver in (printed, ours))
            slow, quick, dgemm, drawing = side_by_side(
                plain, fast, lambda: square @ square, partial(draws, kind, d, k, n)
            )
            rates.append(2 * len(square) ** 3 / dgemm)
            floor = operations(kind, d, k, n) / rates[-1] + drawing
            difference = f"{np.abs(plain() - fast()).max():.0e}" if n > d + 1 else "guards on"
            rows.append(
                [
                    kind.__name__,
                    (d, k, n),
                    f"{quick:.2f}",
                    f"{slow / quick:.1f}",
                    f"{quick / floor:.2f}",
                    difference,
                ]
            )
    print(f"dgemm runs at {np.median(rates) / 1e9:.0f} GFLOP/s.\n")
    print_table(["method", "(d, k, N)", "seconds", "times as fast", "over the floor", "largest difference"], rows)


if __name__ == "__main__":
    main()
