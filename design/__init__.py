"""Offline work: identify, analyse, tune, evaluate and report."""
