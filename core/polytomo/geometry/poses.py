"""A rigid motion of the object, as a motion of the scanner about it."""

import numpy as np

from polytomo.geometry.scanner import Geometry


def following(geometry: Geometry, poses: np.ndarray) -> Geometry:
    """Return the scanner as seen from an object whose point p is at `rotation @ p + shift` in each view.

    `poses` is (view, 6): the shift along x, y and z, and the rotation vector.
    """
    x, y, z = poses[:, 3:].T
    cross = np.array([[0 * x, -z, y], [z, 0 * x, -x], [-y, x, 0 * x]]).transpose(2, 0, 1)
    angle = np.linalg.norm(poses[:, 3:], axis=1)[:, None, None]
    back = np.eye(3) - np.sinc(angle / np.pi) * cross + np.sinc(angle / (2 * np.pi)) ** 2 / 2 * cross @ cross
    return geometry.moved(-np.einsum("vij,vj->vi", back, poses[:, :3]), back)
