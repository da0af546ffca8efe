"""How the shipped weights are made: random scans of the project's phantoms, and one recipe a network."""
