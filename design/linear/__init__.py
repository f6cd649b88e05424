"""Finite state-space systems, for the syntheses that cannot work with an exact delay."""
