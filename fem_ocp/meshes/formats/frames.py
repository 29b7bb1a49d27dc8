"""The local coordinate systems of Abaqus and Nastran."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import cosdg, sindg

from ..raw import BadMesh


@dataclass
class Frame:
    """An origin, and the three axes as rows."""

    origin: np.ndarray = field(default_factory=lambda: np.zeros(3))
    axes: np.ndarray = field(default_factory=lambda: np.eye(3))

    @classmethod
    def through(cls, origin: np.ndarray, z: np.ndarray, towards_x: np.ndarray, keyword: str) -> "Frame":
        """Return the frame with the direction `z`, whose x–z plane has the direction `towards_x`."""
        y = np.cross(z, towards_x)
        if not np.linalg.norm(y) > 1e-12 * np.linalg.norm(z) * np.linalg.norm(towards_x):
            raise BadMesh(f"the points of its {keyword} lie on one line; give three that span a plane.")
        axes = np.array([np.cross(y, z), y, z])
        return cls(origin, axes / np.linalg.norm(axes, axis=1, keepdims=True))

    def to_global(self, points: np.ndarray) -> np.ndarray:
        """Return points that are given in this frame."""
        return np.asarray(self.origin + points @ self.axes)


def from_cylindrical(points: np.ndarray) -> np.ndarray:
    """Convert (radius, azimuth in degrees, z)."""
    radius, azimuth, z = points.T
    return np.column_stack([radius * cosdg(azimuth), radius * sindg(azimuth), z])


def from_spherical(radius: np.ndarray, azimuth: np.ndarray, elevation: np.ndarray) -> np.ndarray:
    """Convert a radius and two angles in degrees. The elevation is measured from the x–y plane."""
    return from_cylindrical(np.column_stack([radius * cosdg(elevation), azimuth, radius * sindg(elevation)]))
