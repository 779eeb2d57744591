"""The track as a spectrum."""

from ...core.arrays import Floats
from ...core.learning import spectrum
from ...core.model.dynamics import Line
from . import messages


def spectrum_of(entries: Floats, dims: int, lines: list[Line]) -> messages.Spectrum:
    shown = messages.Spectrum(lines=[messages.Line(**line.described(dims)) for line in lines])
    if found := spectrum.Spectrum.of(entries, dims):
        frequency, density = found.to_show(lines)
        shown.seconds, shown.frequency = found.seconds, frequency.tolist()
        shown.x, shown.y = density[0].tolist(), density[1:].ravel().tolist()
    return shown
