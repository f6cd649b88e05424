"""Figures that a person can read, and type again."""


def rounded(value: float, digits: int = 3) -> float:
    """`value` to this many significant digits."""
    return float(f"{value:.{digits}g}")
