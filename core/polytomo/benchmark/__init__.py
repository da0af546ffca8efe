"""Measuring this machine: the projector beside its peers, and how well it and the networks use the processor."""
