"""Material maps in mg/mL, and virtual monoenergetic images made from them."""

from polytomo.materials.basis import check_materials
from polytomo.materials.maps import decompose, decompose_memory_mb, write_maps
from polytomo.materials.vials import fit_basis

__all__ = ["check_materials", "decompose", "decompose_memory_mb", "fit_basis", "write_maps"]
