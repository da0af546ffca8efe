"""The parameters of a method whose U-Net learns from the scan. They import without torch."""

from typing import ClassVar

from pydantic import Field

from polytomo.methods.parameters import (
    Parameters,
    Strength,
)


class Learning(Parameters):
    cell: ClassVar[int] = 2
    steps: int = Field(400, ge=1, le=1_000_000, description="Of the training, which is done once per job")
    strength: Strength = 1.0
    width: int = Field(32, ge=8, le=64, description="Channels of the U-Net's finest level")
    levels: int = Field(2, ge=1, le=4, description="Of the U-Net")
    seed: int = Field(0, ge=0, lt=2**32, description="Of the network's start and of the patches")

    def clips_negatives(self) -> bool:
        return True
