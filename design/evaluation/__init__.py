"""Judging a closed loop in the frequency domain, with exact delays and without the simulator."""
