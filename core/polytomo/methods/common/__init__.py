"""Building blocks that several methods share. No method imports another."""
