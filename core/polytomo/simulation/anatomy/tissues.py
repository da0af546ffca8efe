"""What tissues and things are made of, in mg/mL of the materials of `polytomo.physics`."""

from collections.abc import Sequence

from polytomo.simulation.anatomy.canvas import Canvas, Tissue

AIR: Tissue = {}
WATER: Tissue = {"water": 1000}
FAT: Tissue = {"fat": 860, "water": 80}
MUSCLE: Tissue = {"water": 1052}
BLOOD: Tissue = {"water": 1045}
SKIN: Tissue = {"water": 1075}
CARTILAGE: Tissue = {"water": 1085}
TENDON: Tissue = {"water": 1105}
PLASTIC: Tissue = {"fat": 900, "water": 260}
PLASTER: Tissue = {"water": 500, "bone": 650}
METALS: Sequence[Tissue] = ({"titanium": 4500}, {"titanium": 4500}, {"titanium": 4500}, {"steel": 8000})
AGENTS = ("iodine", "barium", "gadolinium", "gold")


def mineralised(hydroxyapatite: float) -> Tissue:
    """Mineral in a wet matrix: 1150 is cortical bone, and 2800 enamel."""
    return {"bone": hydroxyapatite, "water": 1100 * (1 - hydroxyapatite / 3160)}


def blend(first: Tissue, second: Tissue, share: float) -> Tissue:
    """`first` with `share` of its volume given to `second`."""
    return {name: (1 - share) * first.get(name, 0) + share * second.get(name, 0) for name in {**first, **second}}


def enhanced(canvas: Canvas, base: Tissue, agents: Sequence[str], most: float = 16.0) -> Tissue:
    """`base` with up to `most` mg/mL of one of the agents, if there are any."""
    return {**base, canvas.pick(agents): canvas.log_uniform(most / 8, most)} if agents else base


def soft_tissue(canvas: Canvas, agents: Sequence[str]) -> Tissue:
    """Anything from fat to an enhancing organ."""
    if canvas.chance(0.3):
        return blend(FAT, MUSCLE, canvas.uniform(0, 1) ** 2)
    tissue = {"water": canvas.uniform(1000, 1100)}
    return enhanced(canvas, tissue, agents, 10) if canvas.chance(0.35) else tissue


def any_tissue(canvas: Canvas, agents: Sequence[str]) -> Tissue:
    """Mostly soft tissue; sometimes gas, something light or something mineral."""
    if canvas.chance(0.62):
        return soft_tissue(canvas, agents)
    if canvas.chance(0.4):
        return canvas.pick([AIR, blend(AIR, MUSCLE, canvas.uniform(0.1, 0.8))])
    return mineralised(canvas.log_uniform(40, 1300))
