"""Rivals that estimate every channel's power: the LASSO and the modulated wideband converter (section V)."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from sdr_sense.jit import Floats

Complexes = NDArray[np.complex128]
_SLACK = 1e-4


def nonnegative_lasso(design: Floats, observed: Floats, weights: Floats) -> Floats:
    """Minimise |observed - design x|^2 / 2 + weights . x over x >= 0, with SciPy's NNLS.

    One more row, (e weights . x + 1 / e)^2 / 2, equals weights . x plus a constant, up to a term of order e^2.
    """
    slack = _SLACK / max(float(np.linalg.norm(observed)), 1e-12)
    rows, targets = np.vstack([design, slack * weights]), np.append(observed, -1 / slack)
    return nnls(rows, targets, maxiter=100 * design.shape[1])[0]


def lasso_powers(matrix: Floats, energies: Floats, noise: Floats, weights: Floats) -> Floats:
    """Minimise sum_k ((y_k - B_k (p + n)) / y_k)^2 / 2 + weights . p: the likelihood, expanded about y.

    The expansion weighs residuals by 1 / y^2, where the paper's text says 1 / y.
    """
    return nonnegative_lasso(matrix / energies[:, None], 1 - matrix @ noise / energies, weights)


class Converter:
    """A modulated wideband converter: each branch mixes the whole band with its own periodic +-1 sequence.

    Its outputs have the covariance A diag(p + n) A^H, where A holds the sequences' Fourier coefficients. The paper
    fits p to the diagonal, the branches' powers. The converter's authors use every entry, which is ``full``.
    """

    def __init__(self, rng: np.random.Generator, branches: int, channels: int) -> None:
        chips = 2 * channels + 1  # channels take positive harmonics, so that no two columns are conjugate
        sequences = rng.choice([-1.0, 1.0], (branches, chips))
        self.mixing: Complexes = np.fft.fft(sequences)[:, 1 : channels + 1] / np.sqrt(chips)
        self._powers = np.abs(self.mixing) ** 2
        gram = np.abs(self.mixing.conj().T @ self.mixing) ** 2
        self._root = cholesky(gram + 1e-9 * gram[0, 0] * np.eye(channels))

    def covariance(self, rng: np.random.Generator, powers: Floats, samples: int) -> Complexes:
        """The sample covariance of the branches: a Wishart draw, by Bartlett's factor where samples are many."""
        size = min(samples, len(powers))
        factor = rng.standard_normal((len(powers), 2 * size)).view(np.complex128) / np.sqrt(2)
        if samples > size:
            factor = np.tril(factor, -1) + np.diag(np.sqrt(rng.gamma(samples - np.arange(size))))
        outputs = (self.mixing * np.sqrt(powers)) @ factor
        return np.asarray(outputs @ outputs.conj().T / samples)

    def recover(self, covariance: Complexes, noise: Floats, sparsity: float, full: bool) -> Floats:
        """The signal powers. ``sparsity`` is the LASSO's weight, in units of the power that it shaves off."""
        if full:
            matched = np.einsum("ki,ki->i", self.mixing.conj(), covariance @ self.mixing).real
            design, observed = self._root, solve_triangular(self._root, matched, trans="T")
        else:
            design, observed = self._powers, covariance.diagonal().real
        return nonnegative_lasso(design, observed - design @ noise, sparsity * (design**2).sum(axis=0))
