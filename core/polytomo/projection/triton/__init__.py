"""Polytomo's own GPU kernels, in Triton: a matched projector pair, and FBP's back-projection.

They use the CPU's discretisation. Volumes are laid out as (y, x, z, bin), so that a z-line's slices and bins are one
dense run. A program takes a block of detector columns or z-lines, and its lanes run along that run. So neighbouring
threads touch neighbouring addresses, and any number of bins goes in one launch. Offsets between lines are 64-bit.
"""
