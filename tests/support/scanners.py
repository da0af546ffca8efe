"""Scanners that see `PHANTOM` on about 64² voxels with 90 views a turn, each with a quirk of its own."""

from dataclasses import dataclass, field, replace

import numpy as np

from polytomo.geometry import Detector, Geometry, Grid, Tile
from polytomo.simulation.exact import asymmetric_phantom

PHANTOM = asymmetric_phantom(26.0)
GRID = Grid((12, 64, 64), (1, 1, 1))
CIRCLE = np.arange(90) * 4.0
FLAT = Detector(20, 72, (1.5, 1.5))


@dataclass(frozen=True)
class Scanner:
    beam: str = "cone"
    detector: Detector = FLAT
    angles: np.ndarray = field(default_factory=lambda: CIRCLE)
    z: np.ndarray | None = None
    distances: tuple = (200.0, 300.0)
    grid: Grid = GRID
    vectors: np.ndarray | None = None

    @property
    def geometry(self):
        if self.vectors is not None:
            return Geometry.from_vectors(self.detector, self.vectors)
        return Geometry.orbit(self.beam, self.detector, self.angles, self.z, *self.distances)

    def description(self):
        """The keywords of `write_scan` that describe it."""
        geometry = {"beam": self.beam, "detector": self.detector.to_json()}
        if self.beam != "parallel":
            geometry |= {"source_axis_mm": self.distances[0], "source_detector_mm": self.distances[1]}
        poses = {"angles_deg": self.angles, "z_mm": self.z} if self.vectors is None else {"vectors": self.vectors}
        return {"geometry": geometry, "volume": self.grid.to_json(), **poses}


def helix(pitch=1.0, rising=1, turning=1, rows=10, length=36.0, **changes):
    per_turn = pitch * rows
    steps = np.arange(round(90 * length / per_turn))
    z = rising * (steps - steps.mean()) * per_turn / 90
    return replace(Scanner(detector=replace(FLAT, rows=rows), angles=turning * 4.0 * steps + 17, z=z), **changes)


def chips(count, rows=20, gap=2.0, **tile):
    """On an arc about the source; an even count puts a gap on the axis."""
    columns = 72 // count
    angles = (np.arange(count) - (count - 1) / 2) * (columns * 1.5 + gap) / 300
    tiles = [Tile(columns, (300 * np.sin(a), 300 * (1 - np.cos(a))), np.degrees(a), **tile) for a in angles]
    return Detector(rows, 72, (1.5, 1.5), "tiled", tiles=tuple(tiles))


def posed(scanner, roll_deg=0.0, tilt_deg=0.0, wobble_mm=0.0, shift=(0, 0, 0), flip=1):
    geometry, rng = scanner.geometry, np.random.default_rng(3)
    roll, tilt = np.radians([roll_deg, tilt_deg])
    u, w, h = geometry.frame.transpose(1, 0, 2)
    h = np.cos(tilt) * h + np.sin(tilt) * w
    u, h = np.cos(roll) * u + np.sin(roll) * h, np.cos(roll) * h - np.sin(roll) * u
    source, center = (point + shift + rng.normal(0, wobble_mm, u.shape) for point in (geometry.source, geometry.center))
    return replace(scanner, vectors=np.concatenate([source, center, 1.5 * u, flip * 1.5 * h], axis=1))


def _thinned():
    rng = np.random.default_rng(1)
    return np.sort(rng.choice(180, 100, replace=False)) * 2.0 + rng.uniform(-0.7, 0.7, 100)


def _shuffled(scanner):
    order = np.random.default_rng(2).permutation(len(scanner.angles))
    return replace(scanner, angles=scanner.angles[order], z=None if scanner.z is None else scanner.z[order])


PLANAR = Detector(12, 72, (1.0, 1.5))
TALL = replace(FLAT, rows=28)
SCANNERS = {
    "cone": Scanner(),
    "fan": Scanner("fan", PLANAR),
    "one slice": Scanner("fan", replace(PLANAR, rows=1), grid=Grid((1, 64, 64), (1, 1, 1))),
    "parallel": Scanner("parallel", Detector(12, 72, (1, 1))),
    "parallel half turn": Scanner("parallel", Detector(12, 80, (1, 1), offset_mm=(0, 3.3)), CIRCLE / 2),
    "arc": Scanner(detector=replace(FLAT, shape="arc")),
    "fan on an arc": Scanner("fan", replace(PLANAR, shape="arc")),
    "chips": Scanner(detector=chips(3)),
    "gap on the axis": Scanner(detector=chips(4)),
    "rolled chips": Scanner(detector=chips(3, roll_deg=1.5, height_mm=0.6)),
    "helix": helix(),
    "falling helix": helix(rising=-1),
    "clockwise helix": helix(turning=-1),
    "wrapped helix": replace(helix(), angles=helix().angles % 360),
    "shuffled helix": _shuffled(helix()),
    "slow helix": helix(0.5),
    "fast helix": helix(1.4),
    "helix of chips": helix(detector=chips(4, rows=10)),
    "fan helix": helix(rows=4, beam="fan", detector=replace(PLANAR, rows=4), length=22),
    "displaced helix": helix(0.7, detector=Detector(10, 56, (1.5, 1.5), offset_mm=(0, 21))),
    "stacked circles": Scanner(
        detector=replace(FLAT, rows=10), angles=np.tile(CIRCLE, 3), z=np.repeat([-6.0, 0, 6], 90)
    ),
    "free poses": posed(Scanner(detector=TALL), 3, 4, 0.7),
    "shifted poses": posed(Scanner(detector=replace(FLAT, columns=84)), shift=(4, -3, 0), flip=-1),
    "posed helix": posed(helix(0.8), 1, 2, 0.2),
    "odd sizes": Scanner(detector=Detector(19, 71, (1.5, 1.5)), grid=Grid((11, 61, 67), (1, 1, 1))),
    "thick slices": Scanner(grid=Grid((5, 64, 64), (2.5, 1, 1))),
    "off-centre volume": Scanner(detector=TALL, grid=Grid((12, 64, 64), (1, 1, 1), (2.3, -3.1, 2.6))),
    "wide cone": Scanner(
        detector=Detector(36, 80, (2, 2)), distances=(70.0, 140.0), grid=Grid((20, 64, 64), (1, 1, 1))
    ),
    "short scan": Scanner(detector=replace(FLAT, offset_mm=(0, 0.6)), angles=np.arange(51) * 4.0 + 230),
    "thinned circle": Scanner(angles=_thinned()),
    "closed circle": Scanner(angles=np.linspace(0, 360, 91)),
    "shuffled circle": _shuffled(Scanner()),
    "sector twice": Scanner(angles=np.r_[CIRCLE, CIRCLE[10:35] + 0.3]),
    "displaced detector": Scanner(detector=Detector(20, 56, (1.5, 1.5), offset_mm=(0, -21))),
    "fine voxels": Scanner(detector=Detector(10, 36, (3, 3))),
    "coarse voxels": Scanner(detector=Detector(40, 144, (0.75, 0.75))),
    "small volume": Scanner(grid=Grid((12, 24, 24), (1, 1, 1), (0, 3, -4))),
}


def chip_grid(rows=10, gap=(3.4, 2.6), border=None, seed=4):
    """Two rows of three chips in one plane, each up to a pixel out of place."""
    off = np.random.default_rng(seed).uniform(-1, 1, (2, 3, 3)) * [1.0, 0.5, 0.5]
    tiles = [
        Tile(24, ((j - 1) * (36 + gap[1]) + u, 0), 0, (i - 0.5) * (1.5 * rows + gap[0]) + h, roll, rows, border)
        for i in range(2)
        for j, (u, h, roll) in enumerate(off[i].tolist())
    ]
    return Detector(2 * rows, 72, (1.5, 1.5), "tiled", tiles=tuple(tiles))


def turned(detector, roll=3.0, tilt=-4.0, slant=5.0):
    return replace(detector, roll_deg=roll, tilt_deg=tilt, slant_deg=slant)


AS_BUILT = {
    "turned": Scanner(detector=turned(replace(TALL, offset_mm=(1.2, -2.1)))),
    "turned arc": Scanner(detector=turned(replace(TALL, shape="arc", offset_mm=(0, 1.0)), -3, 2, 2)),
    "turned chips": Scanner(detector=turned(chips(3, rows=28))),
    "turned parallel": Scanner("parallel", turned(Detector(18, 72, (1, 1)))),
    "turned fan": Scanner("fan", turned(replace(PLANAR, rows=20))),
    "rolled helix": helix(detector=turned(replace(FLAT, rows=10), 3, 0, 0)),
    "wide borders": Scanner(detector=chips(3, gap=6.0, border_pixel_mm=(1.5, 4.5))),
    "rows of chips": Scanner(detector=chip_grid()),
    "rows of chips with borders": Scanner(detector=turned(chip_grid(gap=(7, 8), border=(4.5, 4.5)), 2, 1, 0)),
    "helix on rows of chips": helix(1.2, detector=chip_grid(rows=5)),
}
