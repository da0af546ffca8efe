"""Material maps in mg/mL, and virtual monoenergetic images made from them."""

from polytomo.result.materials.basis import check_materials
from polytomo.result.materials.maps import decompose, decompose_memory_mb, write_maps
from polytomo.result.materials.vials import fit_basis

__all__ = ["check_materials", "decompose", "decompose_memory_mb", "fit_basis", "write_maps"]
