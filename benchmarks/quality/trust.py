"""The parts that ask whether values can be measured, and whether anything is erased or invented."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.ndimage import minimum_filter, uniform_filter

import polytomo
from benchmarks.quality.bench import Bench, Case
from benchmarks.quality.objects import attenuation, in_water, ring
from benchmarks.quality.report import Report
from polytomo.geometry import Grid
from polytomo.simulation.acquisition import OVERSAMPLE, Exposure
from polytomo.simulation.anatomy import tissues
from polytomo.simulation.exact import Cylinder, Ellipsoid, ExactPhantom, Shape
from polytomo.simulation.phantoms import Phantom, oversampled
from polytomo.simulation.protocol import Protocol

_HALF = 2
_SLICES = 16
_EDGES_KEV = {5: (20, 33.2, 37.5, 50.3, 70, 118), 8: (20, 33.2, 37.5, 44, 50.3, 58, 66, 80, 118)}
_VIALS = {
    "iodine, 10 mg/mL": {"iodine": 10},
    "barium, 10 mg/mL": {"barium": 10},
    "gadolinium, 10 mg/mL": {"gadolinium": 10},
    "iodine, 3 mg/mL": {"iodine": 3},
    "mineral, 200 mg/mL": {"bone": 200},
    "fat": {"fat": 950, "water": -1000},
    "water": {},
}
_INSERT_BIN = 2


def vials(bench: Bench, report: Report) -> None:
    """Means over the middle 4 mm of vials 7 mm wide, with thresholds on the K-edges."""
    places = ring(len(_VIALS), 0.26 * width_mm(bench))
    for bins, edges in _EDGES_KEV.items():
        energies = bench.protocol.model_copy(update={"edges_kev": edges}).energies
        fillings = [attenuation(energies, filling) for filling in _VIALS.values()]
        shapes = [Cylinder(at, (math.inf, 3.5, 3.5), values) for at, values in zip(places, fillings, strict=True)]
        cases = draws_in_water(bench, "vials", shapes, edges_kev=edges)
        volumes, truth = np.array([case.mars(_HALF).volume for case in cases]), cases[0].truth
        masks = [Cylinder(at, (math.inf, 2, 2), [1]).coverage(cases[0].scan.volume) > 0.5 for at in places]
        errors = np.array([volumes[:, :, mask].mean(axis=2) / truth[:, mask].mean(axis=1) - 1 for mask in masks])
        rows = [[name, *(f"{e:+.1%}" for e in error.mean(axis=0))] for name, error in zip(_VIALS, errors, strict=True)]
        headers = ["Vial", *(f"{low:g}-{high:g} keV" for low, high in energies.bins_kev)]
        report.table(f"Error of region means in {bins} bins, over {len(cases)} draws", headers, rows)
        worst, bright = np.abs(errors.mean(axis=1)).max(axis=0), bench.protocol.photons * energies.flux() > 100
        for chosen, bound, kind in ((bright, 0.02, "over"), (~bright, 0.03, "up to")):
            found = worst[chosen].max(initial=0)
            report.claim(
                found < bound, f"{bins} bins: those of {kind} 100 photons are within {bound:.0%} ({found:.1%})"
            )


def detail(bench: Bench, report: Report) -> None:
    """A fracture of 0.5 mm in solid bone, and balls of 3 mm that add half of water's attenuation in one bin only."""
    energies, width = bench.protocol.energies, width_mm(bench)
    water = energies.attenuation("water")
    mineral = attenuation(energies, tissues.mineralised(1100)) - water
    bone = Cylinder((0, 1, -1), (math.inf, 0.13 * width, 0.13 * width), mineral)
    fracture = Cylinder(bone.center_mm, (0.25, 0.09 * width, 0.09 * width), -mineral, turn_deg=25, tilt_deg=80)
    only = 0.5 * water * (np.arange(len(water)) == _INSERT_BIN)
    inserts = [Ellipsoid(at, (1.5, 1.5, 1.5), only) for at in ring(8, 0.3 * width)]
    cases = draws_in_water(bench, "detail", [bone, fracture, *inserts])
    grid, truth = cases[0].scan.volume, cases[0].truth
    line = contrast_of(grid, [replace(fracture, radii_mm=(0.25, 0.07 * width, 0.07 * width))], (1.25, 0, 0))
    balls = contrast_of(grid, inserts, (2, 2, 2))
    figures = {}
    for label, run in {"tuned tv": lambda c: c.tuned("tv", _HALF), "mars": lambda c: c.mars(_HALF).volume}.items():
        volume = np.mean([run(case) for case in cases], axis=0)
        shares = balls(volume) / water / (balls(truth) / water)[_INSERT_BIN]
        leak = np.abs(np.delete(shares, _INSERT_BIN)).max()
        figures[label] = np.mean(line(volume) / line(truth)), shares[_INSERT_BIN], leak
    rows = [[label, *(f"{figure:.1%}" for figure in row)] for label, row in figures.items()]
    report.table(
        "Contrast kept, from half the views", ["Method", "Fracture", "Insert", "Its leak into another bin"], rows
    )
    tv, mars = figures.values()
    report.claim(mars[0] >= tv[0], "the fracture keeps as much contrast as under tuned TV")
    report.claim(mars[1] >= tv[1], "so does the insert")
    report.claim(mars[2] < 0.15, "the insert leaks under 15% into any other bin")


def small_things(bench: Bench, report: Report) -> None:
    """What the cores of faint things keep, from scans with the same noise with and without them."""
    water = bench.protocol.energies.attenuation("water")
    every_bin = np.ones(len(water), bool)
    one_bin = np.arange(len(water)) == _INSERT_BIN
    ball = (2.5 * bench.protocol.voxel_mm,) * 3
    things = [
        ("Rods of 3 mm and 25 HU", Cylinder, (math.inf, 1.5, 1.5), 0.025, every_bin, 1500, 0.7),
        ("Balls of five voxels and 50 HU", Ellipsoid, ball, 0.05, every_bin, 5000, 0.55),
        ("Such balls of 9% in one bin", Ellipsoid, ball, 0.09, one_bin, 50_000, 0.8),
    ]
    places = ring(12, 0.34 * width_mm(bench)) + ring(4, 0.15 * width_mm(bench))
    rows = []
    claims = []
    for name, shape, radii, contrast, bins, photons, wanted in things:
        inserts = [shape(at, radii, contrast * water * bins) for at in places]
        slices = min(_SLICES, bench.protocol.slices)
        holding = bench.case(name.replace(" ", "-"), partial(in_water, inserts=inserts), 0, photons, slices=slices)
        plain = bench.case("water", partial(in_water, inserts=[]), 0, photons, slices=slices)
        cores = [replace(insert, radii_mm=tuple(0.6 * np.array(radii))) for insert in inserts]
        mask = sum(core.coverage(plain.scan.volume) for core in cores) > 0.5
        kept = (holding.mars(1).volume - plain.mars(1).volume)[:, mask].mean(axis=1) / (contrast * water)
        leak = np.abs(kept[~bins]).max(initial=0)
        rows.append([name, f"{photons:,}", f"{_d_prime(plain, inserts[0]):.1f}", f"{kept[bins].mean():.0%}"])
        rows[-1].append("" if bins.all() else f"{leak:.0%}")
        claims.append((kept[bins].mean() >= wanted and leak < 0.05, f"{name} keep {wanted:.0%}, and leak under 5%"))
    report.table("Small things", ["Object", "Photons", "d′", "Contrast kept", "Leak into another bin"], rows)
    for claim in claims:
        report.claim(*claim)


def _d_prime(case: Case, insert: Shape) -> float:
    """Return how well an ideal observer of the counts, who knows the insert, tells whether it is there."""
    rays = case.scan.read(np.arange(case.scan.geometry.views))
    counts = rays.open_beam * np.exp(-rays.values) * rays.valid
    return float(np.sqrt(np.sum(counts * ExactPhantom([insert]).project(case.scan.geometry) ** 2)))


def water(bench: Bench, report: Report) -> None:
    """Structure in plain water: what stands out further than the noise in the data could explain."""
    case = draws_in_water(bench, "water", [])[0]
    inside = minimum_filter(case.truth[0] > 0.999 * case.water[0], 11)
    inside[:2] = inside[-2:] = False
    figures = {}
    for label, volume in {"fbp": case.classical("fbp", _HALF), "mars": case.mars(_HALF).volume}.items():
        hu = 1000 * (volume / case.water[:, None, None, None] - 1)
        blobs = uniform_filter(hu, (0, 5, 5, 5))[:, inside]
        figures[label] = hu[:, inside].std(axis=1).max(), np.abs(hu[:, inside]).max(), np.abs(blobs).max()
    rows = [[label, *(f"{figure:.0f}" for figure in row)] for label, row in figures.items()]
    report.table("Plain water, the worst bin (HU)", ["Method", "Deviation", "Worst voxel", "Worst cube of 2 mm"], rows)
    (noise, _, blob), (_, peak, own_blob) = figures.values()
    report.claim(peak < noise and own_blob < blob, "no voxel of mars stands out of fbp's noise, nor any cube further")


def iodine(bench: Bench, report: Report) -> None:
    """Vials 7 mm wide beside bone, in a beam that hardens, as the material maps of `mars` read them."""
    fillings = [{"iodine": 5}, {"bone": 400}, {"iodine": 10}, {"bone": 900}, {"iodine": 20}]
    places, rows = ring(len(fillings), 0.2 * width_mm(bench)), []

    def make(protocol: Protocol) -> Exposure:
        fine, radius = oversampled(protocol.object_grid, OVERSAMPLE), 0.4 * width_mm(bench)
        maps = {name: np.zeros(fine.shape, np.float32) for name in ("water", "bone", "iodine")}
        maps["water"] += 1000 * Cylinder((0, 0, 0), (math.inf, radius, radius), [1]).coverage(fine, 1)
        for at, filling in zip(places, fillings, strict=True):
            for name, amount in filling.items():
                maps[name] += amount * Cylinder(at, (math.inf, 3.5, 3.5), [1]).coverage(fine, 1)
        return Exposure.of(Phantom(fine, maps), protocol)

    wanted = np.array([filling.get("iodine", 0) for filling in fillings])
    for photons in (bench.protocol.photons, 10 * bench.protocol.photons):
        slices = min(_SLICES, bench.protocol.slices)
        scans = [bench.case("iodine", make, draw, photons, slices=slices).scan for draw in range(bench.draws)]
        results = [polytomo.reconstruct(s, view_step=_HALF, materials=["water", "bone", "iodine"]) for s in scans]
        maps = [result.image("materials") for result in results]
        masks = [Cylinder(at, (math.inf, 2, 2), [1]).coverage(scans[0].volume) > 0.5 for at in places]
        means = np.array([[iodine[mask].mean() for mask in masks] for iodine in (one.volume[2] for one in maps)])
        rows.append((photons, means, maps[0].attributes["uncertainty"][2]))
    headers = ["Photons", *(f"{name}, {amount} mg/mL" for filling in fillings for name, amount in filling.items())]
    cells = [
        [f"{photons:,.0f}", *(f"{vial.mean():.1f} ± {vial.std():.1f}" for vial in means.T), f"{stated:.1f}"]
        for photons, means, stated in rows
    ]
    report.table(f"Iodine as read, in mg/mL, over {bench.draws} draws", [*headers, "Stated uncertainty"], cells)
    for photons, means, _ in rows:
        close = (np.abs(means.mean(axis=0) - wanted) <= np.maximum(1, 0.1 * wanted)).all()
        report.claim(close, f"at {photons:,.0f} photons each is within 1 mg/mL or 10%")


def width_mm(bench: Bench) -> float:
    return bench.protocol.size * bench.protocol.voxel_mm


def draws_in_water(bench: Bench, name: str, inserts: Sequence[Shape], **changes: object) -> list[Case]:
    changes |= {"slices": min(_SLICES, bench.protocol.slices)}
    return [bench.case(name, lambda p: in_water(p, inserts), draw, **changes) for draw in range(bench.draws)]


def contrast_of(
    grid: Grid, shapes: Sequence[Shape], reach: tuple[float, float, float]
) -> Callable[[np.ndarray], np.ndarray]:
    """Each bin's mean in the shapes, less its mean around them, from half of `reach` further out to all of it."""

    def grown(share: float) -> np.ndarray:
        return sum(replace(s, radii_mm=tuple(s.radii_mm + share * np.array(reach))).coverage(grid, 2) for s in shapes)

    inside, around = grown(0), grown(1) - grown(0.5)
    return lambda volume: np.tensordot(volume, inside / inside.sum() - around / around.sum(), axes=3)
