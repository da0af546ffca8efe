"""The painters behind the random phantoms."""
