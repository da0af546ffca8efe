"""One run of training: its settings, its checkpoint, and the record that goes into the weights."""

import hashlib
import json
import zipfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import polytomo
from polytomo.errors import InputError
from polytomo.methods.common.fitting import Batched, fit
from polytomo.monitor import SILENT, Monitor, State
from polytomo.networks.storing import load_network, save_network
from polytomo.networks.weights import Weights

FINE_TUNING = 0.5  # of the learning rate, where a run starts from trained weights


class CheckpointFile(Monitor):
    """Keeps the latest checkpoint in a file, and hands the progress on."""

    def __init__(self, path: Path, listener: Monitor = SILENT) -> None:
        self._path = path
        self._listener = listener

    def progress(self, fraction: float, stage: str) -> None:
        self._listener.progress(fraction, stage)

    def save(self, state: Callable[[], State]) -> None:
        unfinished = self._path.with_name(f".{self._path.name}.partial")
        with unfinished.open("wb") as file:
            np.savez(file, allow_pickle=False, **state())
        unfinished.replace(self._path)

    def load(self) -> State | None:
        if not self._path.exists():
            return None
        try:
            with self._path.open("rb") as file, np.load(file) as arrays:
                return dict(arrays)
        except (EOFError, ValueError, zipfile.BadZipFile) as error:
            raise InputError(f"cannot go on from {self._path}; delete it to start anew ({str(error)[:120]})") from None


@dataclass(frozen=True)
class Run:
    network: str
    out: Path
    steps: int
    seed: int = 0
    size: Mapping[str, Any] = field(default_factory=dict)  # the arguments of the network's class
    device: str = "cpu"
    monitor: Monitor = SILENT
    start: Weights | None = None  # the weights to fine-tune
    sources: Sequence[tuple[Path, Path]] = ()  # a site's own data

    @property
    def on_gpu(self) -> bool:
        return torch.device(self.device).type == "cuda"

    @property
    def command(self) -> str:
        """What makes these weights again."""
        sizes = "".join(f" --set {key}={json.dumps(value)}" for key, value in self.size.items())
        start = f" --from {self.start.path.name}" if self.start else ""
        device = " --device cuda" if self.on_gpu else ""
        return f"polytomo train {self.network} --steps {self.steps} --seed {self.seed}{sizes}{start}{device}"

    @property
    def checkpoint(self) -> Path:
        """Beside the weights, and named after the settings, so that only the same run goes on from it."""
        settings = self.command + (self.start.checksum if self.start else "")
        settings += "".join(str(path.resolve()) for pair in self.sources for path in pair)
        return self.out.with_name(f"{self.out.stem}.{hashlib.sha256(settings.encode()).hexdigest()[:8]}.checkpoint")

    def rng(self, step: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, step])

    def build(self, network: Callable[..., nn.Module]) -> nn.Module:
        """Return a new network. It takes all the weights that `start` has, and any others are new."""
        torch.manual_seed(self.seed)
        try:
            module = network(**self.size)
            if self.start:
                module.load_state_dict(module.state_dict() | load_network(network, self.start).state_dict())
        except (ValueError, RuntimeError) as error:
            cause = str(error)[:200]
            raise InputError(f"there is no {self.network} network of the size {dict(self.size)}: {cause}") from None
        return module.to(self.device)

    def train(
        self,
        network: nn.Module,
        loss_at: Callable[[int], Tensor] | Batched,
        rate: float,
        record: Mapping[str, Any],
        decay: float = 0.02,
    ) -> None:
        """Trains, writes the weights, and only then lets go of the checkpoint."""
        self.out.parent.mkdir(parents=True, exist_ok=True)
        rate *= FINE_TUNING if self.start else 1
        losses = fit(network, loss_at, self.steps, rate, CheckpointFile(self.checkpoint, self.monitor), decay)
        made: dict[str, Any] = {
            "command": self.command,
            "polytomo": polytomo.__version__,
            "torch": str(torch.__version__),
        }
        tenths = [round(float(np.mean(part)), 5) for part in np.array_split(losses, min(10, len(losses)))]
        progress = {"steps": self.steps, "seed": self.seed, "rate": rate, "decay": decay, "losses": tenths}
        if self.start:
            made["start"] = {"checksum": self.start.checksum, "command": self.start.record.get("command")}
        save_network(network, self.out, self.network, self.size, {**made, **progress, **record})
        self.checkpoint.unlink(missing_ok=True)
