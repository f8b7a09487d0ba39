"""Sample covariances, at a cost that does not grow with the number of samples."""

import numpy as np
from numpy.typing import DTypeLike

from paracal_common.arrays import Array


def sample_covariance(
    covariance: Array, n_samples: int, rng: np.random.Generator, dtype: DTypeLike = np.complex128
) -> Array:
    """Draw the mean of `n_samples` outer products of Gaussian vectors with this covariance.

    This is Bartlett's decomposition. With fewer samples than antennas its triangle loses columns,
    and the result has rank `n_samples`.
    """
    from scipy import linalg

    n_antennas = len(covariance)
    rank = min(n_antennas, n_samples)
    below = np.tri(n_antennas, rank, -1, dtype=bool)
    triangle = np.zeros((n_antennas, rank), dtype)
    triangle[below] = rng.normal(scale=0.5**0.5, size=2 * np.count_nonzero(below)).view(complex)
    np.fill_diagonal(triangle, np.sqrt(rng.gamma(n_samples - np.arange(rank))))
    factor = (linalg.cholesky(covariance.astype(complex), lower=True) / n_samples**0.5).astype(
        dtype
    )
    # These products use the triangles' shapes, which halves the work.
    times_triangle, times_adjoint = linalg.get_blas_funcs(("trmm", "herk"), (factor,))
    upper = times_adjoint(1.0, times_triangle(1.0, factor, triangle, lower=True))
    return np.ascontiguousarray(upper + np.triu(upper, 1).conj().T)


def hermitian(matrix: Array) -> Array:
    """Remove the rounding that keeps a matrix from being exactly Hermitian."""
    return np.asarray((matrix + matrix.conj().T) / 2)
