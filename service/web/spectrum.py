"""The track as a spectrum."""

from ...core.arrays import Floats
from ...core.learning import spectrum
from ...core.model.dynamics import Line
from . import messages


def spectrum_of(entries: Floats, held: Floats, dims: int, lines: list[Line]) -> messages.Spectrum:
    """`held` are the latest of the `entries`, with the mirror's shift put back."""
    own = _densities(entries, dims, lines) or messages.Densities()
    described = [messages.Line(**line.described(dims)) for line in lines]
    return messages.Spectrum(**dict(own), lines=described, held=_densities(held, dims, lines))


def _densities(entries: Floats, dims: int, lines: list[Line]) -> messages.Densities | None:
    if (found := spectrum.Spectrum.of(entries, dims)) is None:
        return None
    frequency, density = found.to_show(lines)
    x, y = density[0].tolist(), density[1:].ravel().tolist()
    return messages.Densities(seconds=found.seconds, frequency=frequency.tolist(), x=x, y=y)
