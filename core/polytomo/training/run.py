"""One run of training: its settings, its checkpoint, and the record that goes into the weights."""

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import polytomo
from polytomo.errors import InputError
from polytomo.monitor import SILENT, Monitor
from polytomo.networks.fitting import fit
from polytomo.networks.storing import save_network


@dataclass(frozen=True)
class Run:
    network: str
    out: Path
    steps: int
    seed: int = 0
    size: Mapping[str, Any] = field(default_factory=dict)  # the arguments of the network's class
    device: str = "cpu"
    monitor: Monitor = SILENT

    @property
    def command(self) -> str:
        """What makes these weights again."""
        sizes = "".join(f" --set {key}={json.dumps(value)}" for key, value in self.size.items())
        return f"polytomo train {self.network} --steps {self.steps} --seed {self.seed}{sizes}"

    @property
    def checkpoint(self) -> Path:
        """Beside the weights, and named after the settings, so that only the same run goes on from it."""
        return self.out.with_name(f"{self.out.stem}.{hashlib.sha256(self.command.encode()).hexdigest()[:8]}.checkpoint")

    def build(self, network: Callable[..., nn.Module]) -> nn.Module:
        torch.manual_seed(self.seed)
        try:
            return network(**self.size).to(self.device)
        except ValueError as error:
            raise InputError(f"there is no {self.network} network of the size {dict(self.size)}: {error}") from None

    def train(
        self,
        network: nn.Module,
        loss_at: Callable[[int], Tensor],
        rate: float,
        record: Mapping[str, Any],
        decay: float = 0.02,
    ) -> None:
        """Trains, writes the weights, and only then lets go of the checkpoint."""
        self.out.parent.mkdir(parents=True, exist_ok=True)
        losses = fit(network, loss_at, self.steps, rate, self.monitor, self.checkpoint, decay)
        made = {"command": self.command, "polytomo": polytomo.__version__, "torch": str(torch.__version__)}
        tenths = [round(float(np.mean(part)), 5) for part in np.array_split(losses, min(10, len(losses)))]
        progress = {"steps": self.steps, "seed": self.seed, "rate": rate, "decay": decay, "losses": tenths}
        save_network(network, self.out, self.network, self.size, {**made, **progress, **record})
        self.checkpoint.unlink(missing_ok=True)
