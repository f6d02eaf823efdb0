"""Small, dense and strictly convex quadratic programs."""

import numpy as np

_INFEASIBLE = 1e-13  # of the least squares residual, which is 0 exactly when no point is feasible


def solve_least_distance(
    rows: np.ndarray, limits: np.ndarray, equal: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Find the shortest z with `rows @ z <= limits`, or `==` where `equal`, and its multipliers.

    Return None if there is no such z. The dual is a non-negative least squares problem (Lawson and
    Hanson, 1974).
    """
    from scipy.optimize import nnls  # a quarter of a second that most runs never need

    count, lengths = len(rows), np.sqrt(np.einsum("ij,ij->i", rows, rows))
    lengths[lengths == 0] = 1
    columns = np.column_stack([rows, limits]) / -lengths[:, None]
    columns = np.concatenate([columns, -columns[equal]])
    if not (reach := columns[:, -1].max(initial=0)) > 0:
        return np.zeros(rows.shape[1]), np.zeros(count)
    columns[:, -1] /= reach
    last = np.zeros(columns.shape[1])
    last[-1] = 1
    try:
        weights = nnls(columns.T, last, maxiter=10 * len(columns))[0]
    except (RuntimeError, ValueError):  # it cycled, or a number has overflowed
        return None
    residual = weights @ columns - last
    if not (square := residual @ residual) > _INFEASIBLE:
        return None
    multipliers = weights[:count]
    multipliers[equal] -= weights[count:]
    return residual[:-1] * (reach / square), multipliers / lengths * (reach / square)


def invert_factor(hessian: np.ndarray, floor: float, normals: np.ndarray) -> np.ndarray:
    """Return the inverse Cholesky factor T of a positive definite matrix that is like `hessian`.

    At a solution, a Lagrangian's Hessian is positive only along the active constraints. So where it
    is indefinite, curvature is first added along their `normals`, which leaves Newton's step as it
    is. Eigenvalues that are still negative change their sign.
    """
    from scipy.linalg import lapack

    size, eye = np.abs(hessian).max(initial=0), np.eye(len(hessian))
    for weight in (0, size, 30 * size):
        stiff = hessian + weight * normals.T @ normals if weight else hessian
        factor, failed = lapack.dpotrf(stiff + floor * eye)
        if not failed:
            return lapack.dtrtri(factor)[0] if len(factor) else factor
        normals = normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    values, vectors = np.linalg.eigh(hessian + size * normals.T @ normals)
    return vectors / np.sqrt(np.abs(values) + floor)
