"""Measurements of speed, each beside a peer or a target. Run them with `make bench`."""
