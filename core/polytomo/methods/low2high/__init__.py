"""Low2High of Inkinen et al., "Unsupervised denoising for sparse multi-spectral computed tomography"."""

from pydantic import Field

from polytomo.geometry import Grid, Orbit
from polytomo.methods.declaration import Method
from polytomo.methods.parameters import Learning, Needs, require_orbit


class Low2High(Learning):
    cutoff: float | None = Field(
        None, ge=0.01, le=1, description="Of the Hann filter. Default: 0.2, and more on a scan with little noise"
    )

    def needs(self, bins: int) -> Needs:
        return Needs(halo=4, volumes=4, sinograms=1.3, lone_volumes=7, lone_sinograms=3, fixed_mb=350, passes=20)

    def check(self, bins: int, orbit: Orbit, grid: Grid) -> None:
        require_orbit("low2high", orbit)


METHOD = Method(f"{__name__}.solver", Low2High, "Learns from the scan to sharpen its smooth back-projection")
