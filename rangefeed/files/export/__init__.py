"""The files that `decode --out` writes."""
