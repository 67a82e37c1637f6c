"""Local coordinate systems, in which solvers' decks may give their nodes."""

from dataclasses import dataclass, field

import numpy as np

from fechaos.support.types import Array


@dataclass(frozen=True, eq=False)
class Frame:
    """An origin, three axes as rows, and a kind: "R"ectangular, "C"ylindrical or "S"pherical, in degrees."""

    origin: Array = field(default_factory=lambda: np.zeros(3))
    axes: Array = field(default_factory=lambda: np.eye(3))
    kind: str = "R"

    @classmethod
    def through(cls, origin: Array, on_z: Array, in_xz: Array, kind: str = "R") -> "Frame":
        """The frame with one point on its z axis and one in its xz plane."""
        y = np.cross(on_z - origin, in_xz - origin)
        axes = np.array([np.cross(y, on_z - origin), y, on_z - origin])
        return cls(origin, axes / np.linalg.norm(axes, axis=1, keepdims=True), kind)

    def to_world(self, points: Array) -> Array:
        """Rows of local coordinates as global ones."""
        radius, first, second = points[:, 0], np.radians(points[:, 1]), np.radians(points[:, 2])
        if self.kind == "C":
            points = np.column_stack([radius * np.cos(first), radius * np.sin(first), points[:, 2]])
        elif self.kind == "S":
            ring = radius * np.sin(first)
            points = np.column_stack([ring * np.cos(second), ring * np.sin(second), radius * np.cos(first)])
        return self.origin + points @ self.axes
