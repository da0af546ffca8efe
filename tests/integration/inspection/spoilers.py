"""Ways to spoil a clean scan. Each takes a draft and a strength from 0 to 1, and gives the keywords to write."""

import numpy as np


def _between(low, high, strength):
    return low * (high / low) ** strength


def _with_beam(draft, scales):
    draft.expected = draft.expected * np.reshape(scales, (-1, 1, 1))
    return draft.counts()


def weak_beam(draft, strength):
    return _with_beam(draft, 1 - _between(0.005, 0.7, strength))


def strong_beam(draft, strength):
    return _with_beam(draft, 1 + _between(0.005, 1.5, strength))


def fading_beam(draft, strength):
    return _with_beam(draft, np.linspace(1, 1 - _between(0.01, 0.5, strength), draft.expected.shape[1]))


def flickering_beam(draft, strength):
    return _with_beam(draft, np.exp(draft.random.normal(0, _between(0.005, 0.2, strength), draft.expected.shape[1])))


def beam_off(draft, strength):
    views = draft.expected.shape[1]
    count = round(_between(1, views / 4, strength))
    first = draft.random.integers(views - count + 1)
    draft.expected[:, first : first + count] = 0
    return draft.with_frames(100)


def percent(draft, strength):
    keywords = draft.transmission()
    return keywords | {"projections": keywords["projections"] * _between(2, 65535, strength)}


def capped(draft, strength):
    keywords = draft.line_integrals()
    limit = np.quantile(keywords["projections"], 1 - _between(0.0003, 0.3, strength))
    return keywords | {"projections": np.minimum(keywords["projections"], limit)}


def floored(draft, strength):
    counts = draft.draw()
    return draft.counts(np.maximum(counts, np.quantile(counts, _between(0.0003, 0.2, strength)).round()))


def saturated(draft, strength):
    limit = round(draft.flat.max() * (1 - _between(0.002, 0.25, strength)))
    return draft.counts(np.minimum(draft.draw(), limit)) | {"flat": np.minimum(draft.flat[:, 0], limit)}


def lit_darks(draft, strength):
    keywords, lit = draft.with_frames(100), draft.random.permutation(10)[: draft.random.integers(1, 8)]
    keywords["dark"][:, lit] += draft.draw(draft.flat * _between(0.002, 1, strength), len(lit))
    return keywords


def dim_flats(draft, strength):
    keywords, dim = draft.with_frames(100), draft.random.permutation(10)[: draft.random.integers(1, 5)]
    keywords["flat"][:, dim] -= (draft.flat * _between(0.01, 1, strength)).round()
    return keywords


def counters(draft, strength):
    return draft.counters()


def reversed_rotation(draft, strength):
    return draft.counts() | {"angles_deg": -draft.scanner.angles}


def pixel_on_the_axis(draft, strength):
    column = np.abs(draft.scanner.geometry.axis_distances([0])[0]).argmin()
    gain = _between(1.2, 4, strength) if draft.random.random() < 0.5 else 0.8 * (1 - strength) ** 3
    draft.expected[0, :, draft.expected.shape[2] // 2, column] *= gain
    return draft.counts()


def displaced_axis(draft, strength):
    shift = _between(0.1, 8, strength) * draft.random.choice([-1.5, 1.5])
    keywords = draft.counts()
    geometry = draft.scanner.description()["geometry"]
    row, column = geometry["detector"]["offset_mm"]
    geometry["detector"]["offset_mm"] = (row, column + shift)
    return keywords | {"geometry": geometry}


def gain_errors(draft, strength):
    draft.expected = draft.expected * draft.random.normal(1, _between(0.002, 0.03, strength), draft.flat.shape)
    return draft.counts()


# Each with the code of the refusal that names its cause, or None if it must be corrected.
SPOILERS = {
    weak_beam: None,
    strong_beam: None,
    fading_beam: None,
    flickering_beam: None,
    beam_off: None,
    percent: None,
    capped: "clipping",
    floored: "clipping",
    saturated: "saturation",
    lit_darks: None,
    dim_flats: None,
    counters: None,
    reversed_rotation: "rotation",
    pixel_on_the_axis: None,
    displaced_axis: None,
    gain_errors: None,
}
