"""Measuring this machine: the projector beside its peers, and the share of the processor that it and the networks use."""
