# SPDX-License-Identifier: GPL-3.0-or-later
"""The clustered mmWave channel."""

from dataclasses import dataclass

import numpy as np

from ... import _kernels
from ...dsp.algebra import complex_normal
from ...dsp.checks import ComplexArray, FloatArray
from .arrays import AntennaArray

_ELEVATION_RANGE = np.pi / 6  # of cluster centres, on each side of the horizon
_RAY_DELAY_SHARE = 0.25  # a cluster's own delay spread, against that between clusters


def white_noise(rng: np.random.Generator, chains: int, count: int) -> ComplexArray:
    """CN(0, 1) in complex64, several times faster than `complex_normal`."""
    level, turn = rng.bit_generator.random_raw(chains * count).view(np.int32).reshape(2, -1)
    return _kernels.box_muller(level, turn).reshape(chains, count)


@dataclass(frozen=True)
class Channel:
    """H = A_R diag(gains) A_T^H, with one column of each A for each ray, cluster by cluster."""

    rx: AntennaArray
    tx: AntennaArray
    arrivals: ComplexArray  # A_R
    departures: ComplexArray  # A_T
    gains: ComplexArray
    delays: FloatArray  # samples after the first ray
    arrival_angles: FloatArray = None  # (2, rays): azimuth and elevation
    departure_angles: FloatArray = None

    def ray_gains(self, combiner: ComplexArray, precoder: ComplexArray) -> ComplexArray:
        """W^H H f for each ray alone, (chains, rays)."""
        launched = self.departures.conj().T @ precoder
        return combiner.conj().T @ self.arrivals * (self.gains * launched)

    @property
    def matrix(self) -> ComplexArray:
        return (self.arrivals * self.gains) @ self.departures.conj().T

    def virtual(self, oversampling: int = 2) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
        """(rx dictionary, sparse gains, tx dictionary): with each ray moved onto the grids."""
        rx_atoms, tx_atoms = self.rx.dictionary(oversampling), self.tx.dictionary(oversampling)
        rx_match, tx_match = rx_atoms.conj().T @ self.arrivals, tx_atoms.conj().T @ self.departures
        rows, columns = np.abs(rx_match).argmax(axis=0), np.abs(tx_match).argmax(axis=0)
        rays = np.arange(len(self.gains))
        gains = np.zeros((len(rx_match), len(tx_match)), complex)
        projected = self.gains * rx_match[rows, rays] * tx_match[columns, rays].conj()
        np.add.at(gains, (rows, columns), projected)
        return rx_atoms, gains, tx_atoms


def draw_channel(
    rng: np.random.Generator,
    rx: AntennaArray,
    tx: AntennaArray,
    clusters: int,
    rays: int,
    angle_spread: float,
    path_loss: float = 1.0,
    delay_spread: float = 0.0,
) -> Channel:
    """Rays are Laplacian about their cluster, with a deviation of `angle_spread` radians.

    The mean of |H|^2 over its entries is 1 / path_loss. Delays are exponential.
    """

    def directions(array: AntennaArray) -> FloatArray:
        centres = rng.uniform(-1, 1, (2, clusters, 1)) * np.reshape(
            [np.pi, _ELEVATION_RANGE], (2, 1, 1)
        )
        angles = centres + angle_spread * rng.laplace(0, np.sqrt(0.5), (2, clusters, rays))
        azimuth, elevation = angles.reshape(2, -1)
        return np.array([azimuth, elevation * (array.rows > 1)])

    arrivals, departures = directions(rx), directions(tx)
    scale = np.sqrt(rx.size * tx.size / (path_loss * clusters * rays))
    gains = scale * complex_normal(rng, clusters * rays)
    delays = rng.exponential(1, (clusters, 1)) + rng.exponential(_RAY_DELAY_SHARE, (clusters, rays))
    delays = delay_spread * (delays - delays.min()).ravel()
    responses = rx.steering(*arrivals), tx.steering(*departures)
    return Channel(rx, tx, *responses, gains, delays, arrivals, departures)
