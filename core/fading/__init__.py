"""Following a brightness that flickers.

The names here load on first use, because the tracker's loop imports this package for `live` alone.

The amplitude follows aₖ₊₁ = A aₖ + noise of variance Q. The count in step k is Poisson with mean
(C aₖ)². It can drive sₖ₊₁ = f(aₖ) sₖ from s₀ = 1, such as the share of a dye left unbleached.

    FadingModel(A, Q, C, first_variance)   without the last, a₀ has the steady variance
    exact_rates(model, counts)             the expected (C aₖ)², given the counts up to step k
    exact_driven(model, counts, f)         the expected sₖ, for an `Exponential` or `Polynomial` f
    live_rates(model, counts)              nearly `exact_rates`, for a record of any length

The exact posterior is a Gaussian times a polynomial whose degree grows by two with each photon, so
it takes at most 1,000. Also refused are |A| ≥ 1, counts that are not whole, a record on which
rounding could exceed 10⁻⁶ of sₖ, and an sₖ with no finite mean.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .counts import live_rates
    from .exact import exact_driven, exact_rates
    from .model import Exponential, FadingModel, Polynomial

__all__ = ["Exponential", "FadingModel", "Polynomial", "exact_driven", "exact_rates", "live_rates"]

_HOMES = {"exact_driven": ".exact", "exact_rates": ".exact", "live_rates": ".counts"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES.get(name, ".model"), __name__), name)
