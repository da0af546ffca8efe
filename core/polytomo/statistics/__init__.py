"""What one pass over a scan's rays shows: air, each pixel's error, and where the object lies. It loads no torch."""
