"""Seeded scans of counts that a test may spoil before it writes them."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from polytomo.scan import open_scan, write_scan
from polytomo.simulation.exact import WATER, Cylinder, Ellipsoid, ExactPhantom, asymmetric_phantom
from tests.support.scanners import SCANNERS, Scanner

BINS = 3


def rod(x, y, radii, value):
    return Cylinder((0, y, x), (np.inf, *np.broadcast_to(radii, 2)), value * np.array([1, 0.8, 0.7]))


# The scanners' field has a radius of 35 mm.
PHANTOMS = {
    "limb": asymmetric_phantom(26, BINS),
    "tight": asymmetric_phantom(34, BINS),
    "truncated": asymmetric_phantom(48, BINS),
    "oval": ExactPhantom([rod(0, 0, (22, 44), WATER), rod(28, 4, 5, 2 * WATER), rod(-30, -3, 4, WATER)]),
    "interior": ExactPhantom([rod(3, 2, 62, WATER), rod(10, -8, 6, WATER), rod(-42, 10, 7, 2 * WATER)]),
    "centred": ExactPhantom([rod(0, 0, 24, WATER), rod(0, 0, 8.3, WATER / 2)]),
    "metal": ExactPhantom([rod(1, 0, 25, WATER), rod(9, 6, 2.5, 0.6), rod(-11, -4, 1.5, 0.9)]),
    "ball": ExactPhantom([Ellipsoid((0.5, 6, -9), (4, 9, 11), WATER * np.array([1, 0.8, 0.7]))]),
}


def _foam():
    """Pores that do not touch, in a light matrix."""
    random, pores = np.random.default_rng(4), []
    while len(pores) < 40:
        radius, place = random.uniform(1, 3.5), random.uniform(-25, 25, 2)
        if np.hypot(*place) + radius < 26 and all(np.hypot(*(place - p)) > radius + r + 0.3 for r, p in pores):
            pores.append((radius, place))
    hollow = -WATER * np.array([1, 0.8, 0.7])
    balls = [Ellipsoid((random.uniform(-2, 2), *place), (3 * r, r, r), hollow) for r, place in pores]
    return ExactPhantom([rod(0, 0, 27, WATER), *balls])


def _bores(value):
    return [rod(17 * np.cos(angle), 17 * np.sin(angle), 2.6, -value) for angle in np.arange(6) * np.pi / 3]


# What a materials laboratory scans: most of it is centred on the axis, and has sharp edges.
PARTS = {
    "flange": ExactPhantom([rod(0, 0, 24, 0.06), rod(0, 0, 9, -0.06), *_bores(0.06)]),
    "steel part": ExactPhantom([rod(2, -1, (9, 14), 0.2), rod(5, 0, 3, -0.2), rod(-5, -2, 1.5, -0.2)]),
    "stepped shaft": ExactPhantom([rod(0, 0, 11, 0.08), Cylinder((2, 0, 0), (3, 21, 21), 0.05 * np.ones(3))]),
    "foam": _foam(),
    "windings": ExactPhantom([rod(0, 0, 26.2 - 1.45 * turn, 0.04 * (-1) ** turn) for turn in range(16)]),
    "cable": ExactPhantom([rod(0, 0, 20, 0.3), rod(0, 0, 19.4, -0.29), rod(0, 0, 0.7, 0.4)]),
}
OBJECTS = PHANTOMS | PARTS


@cache
def exact(scanner, phantom):
    return OBJECTS[phantom].project(SCANNERS[scanner].geometry)


@dataclass
class Draft:
    """A scan before noise. Its methods give keywords for `write`, which override those of the scanner."""

    scanner: Scanner
    expected: np.ndarray  # (bin, view, row, column): counts before noise
    flat: np.ndarray  # (bin, 1, row, column)
    random: np.random.Generator

    @classmethod
    def of(cls, scanner="cone", phantom="limb", photons=20_000, seed=0, bins=BINS, density=1.0):
        values, random = density * exact(scanner, phantom)[:bins].astype(np.float64), np.random.default_rng(seed)
        flat = photons * np.array([1, 0.8, 0.5])[:bins, None, None, None] * np.ones(values[:, :1].shape)
        return cls(SCANNERS[scanner], flat * np.exp(-values), flat, random)

    def draw(self, expected=None, frames=1):
        return self.random.poisson(np.repeat(self.expected if expected is None else expected, frames, axis=1))

    def counts(self, projections=None):
        """Keywords for a scan of counts."""
        projections = self.draw() if projections is None else projections
        return {"projections": projections, "signal": "counts", "flat": self.flat[:, 0]}

    def transmission(self):
        return {"projections": (self.draw() / self.flat).astype(np.float32), "signal": "transmission"}

    def line_integrals(self):
        return {"projections": np.log(self.flat / (self.draw() + 0.5)).astype(np.float32), "signal": "line_integrals"}

    def with_frames(self, offset, frames=10):
        """Keywords for counts over an offset with electronic noise, with frames of the flat and the dark."""
        photons = {
            "projections": self.draw(),
            "flat": self.draw(self.flat, frames),
            "dark": self.draw(0 * self.flat, frames),
        }
        noisy = {
            key: n + self.random.normal(offset, np.sqrt(offset) / 4, n.shape).round() for key, n in photons.items()
        }
        return {"signal": "counts", **noisy}

    def counters(self):
        """Keywords for threshold counters, without the attribute that says so."""
        projections, flat = (np.cumsum(bins[::-1], axis=0)[::-1] for bins in (self.draw(), self.flat[:, 0]))
        return {"projections": projections, "signal": "counts", "flat": flat}

    def write(self, folder, keywords=None):
        write_scan(folder / "scan", **self.scanner.description() | (keywords or self.counts()), overwrite=True)
        return open_scan(folder / "scan")


def clean_scan(folder, seed, objects=PHANTOMS):
    """Any scanner, object, dose from 30 to a million photons, and way of storing. It gives a name too."""
    random, scanners, phantoms = np.random.default_rng([seed, 1]), list(SCANNERS), list(objects)
    scanner, phantom = scanners[seed % len(scanners)], phantoms[random.integers(len(phantoms))]
    photons, bins = 10 ** random.uniform(1.5, 6), random.integers(1, BINS + 1)
    draft = Draft.of(scanner, phantom, photons, seed, bins, density=random.choice([0.3, 1, 1, 2]))
    draft.flat = draft.flat * (gains := random.normal(1, random.choice([0, 0.05]), draft.flat.shape))
    draft.expected = draft.expected * gains
    ways = {
        "counts": draft.counts,
        "noise-free counts": lambda: draft.counts(draft.expected.astype(np.float32)),
        "transmission": draft.transmission,
        "line integrals": draft.line_integrals,
        "noise-free": lambda: {"projections": np.log(draft.flat / draft.expected), "signal": "line_integrals"},
        "counters": lambda: draft.counters() | {"counters": "thresholds"},
        "frames": lambda: draft.with_frames(100, frames=int(np.clip(2e5 / photons, 4, 40))),
    }
    way = random.choice(list(ways)[: None if photons > 3000 else -1])  # A noisier flat draws real rings.
    return draft.write(folder, ways[way]()), f"{scanner}, {phantom}, {photons:.0f} photons, {bins} bins, {way}"
