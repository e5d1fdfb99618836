"""The rules for νₖ, the rise in φ that nmBDCA's line search may accept."""

from dcmodel.algorithms.nu import (
    Grippo,
    Harmonic,
    LastDecrease,
    Logarithmic,
    Summable,
    ZhangHager,
)

__all__ = ["Grippo", "Harmonic", "LastDecrease", "Logarithmic", "Summable", "ZhangHager"]
