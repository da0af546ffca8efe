"""Uconnect of Wang et al., "Synergistic Spectral CT Reconstruction with U-Nets Connecting the Energy Bins"."""

import numpy as np
import torch

from polytomo.methods.common.learning import samples
from polytomo.methods.common.strength import excess_variance
from polytomo.methods.iterating import Iteration, ticks
from polytomo.methods.preparation import Overview, Preparation
from polytomo.methods.problem import Problem, Shared, Solution
from polytomo.methods.uconnect import Uconnect
from polytomo.methods.uconnect.alternation import Alternation, Denoising, links_from
from polytomo.methods.uconnect.latent import build_network
from polytomo.monitor import Monitor
from polytomo.networks.storing import load_network

MODEL_ERROR = 0.01  # of the usual tissue: what the network gets wrong of a bin, without any noise
START_SHARE = 0.3  # of the work


def prepare(overview: Overview, params: Uconnect, monitor: Monitor) -> Preparation:
    """Finds how each bin follows from the network's heads."""
    excess = excess_variance(overview.sample(0.5, 1))
    moments = []
    for problem, part in samples(overview, monitor):
        alternation = _alternation(problem, params, excess)
        moments.append(alternation.moments(alternation.first_guess(part)))
    return Preparation(params, {"excess": excess, "links": links_from(torch.stack(moments).sum(dim=0)).cpu().numpy()})


def solve(problem: Problem, params: Uconnect, shared: Shared, monitor: Monitor) -> Solution:
    monitor.progress(0, "uconnect")
    device = problem.values.device
    count = params.iterations
    rounds = monitor.part(START_SHARE, 1)
    alternation = _alternation(problem, params, shared["excess"])
    links = torch.tensor(shared["links"]).to(device)
    loop = Iteration(
        rounds, device, lambda: alternation.start(alternation.first_guess(monitor.part(0, START_SHARE)), links)
    )
    for done in loop.until(count, "uconnect"):
        alternation.advance(loop.state, links, ticks(rounds, done, count, "uconnect"))
    # The last step weighs a bin's noise against the network's error, as a Wiener filter would.
    stiffness = len(links) / (MODEL_ERROR * alternation.mixture.snr) ** 2
    bins = alternation.fit_bins(loop.state["target"], float(np.clip(stiffness, 0.5, 50)))
    return Solution(bins.div_(alternation.mixture.scales).clamp_(min=0).mul_(problem.support()))


def _alternation(problem: Problem, params: Uconnect, excess: np.ndarray) -> Alternation:
    network = load_network(build_network, params.weights()["uconnect"], problem.values.device)
    return (Denoising if params.form == "denoise" else Alternation)(problem, network, excess, params.strength)
