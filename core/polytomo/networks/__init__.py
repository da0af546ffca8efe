"""One module a network, and their weights. `weights` loads no torch, so that a job can be checked at submission."""
