"""Opening the source of each of a bench's beams."""

from contextlib import ExitStack, closing
from typing import Generic, NamedTuple

from ..core.control.layout import check_names
from ..core.errors import PhotonlockError
from ..core.settings.bench import beam_keys
from .opening import AnySettings, open_source
from .sharing import SharedSource
from .source import Source
from .wire.recording import is_of_a_bench


class OpenBeam(NamedTuple, Generic[AnySettings]):
    source_name: str
    source: Source
    settings: AnySettings


def open_beams(
    name: str, settings: AnySettings, speed: float, stack: ExitStack
) -> dict[str, OpenBeam[AnySettings]]:
    """`name` is the source of those that name none, or a bench's recording, which has them all."""
    check_names(settings)
    is_recorded = is_of_a_bench(name)
    sharers, beams = dict[str, list[str]](), dict[str, OpenBeam[AnySettings]]()
    for beam in settings.beam_names:
        own = not is_recorded and beam_keys(settings.beams.get(beam, {})).source
        sharers.setdefault(own or name, []).append(beam)
    for source_name, names in sharers.items():
        each = [_settings_of(settings, beam) for beam in names]
        # Each beam has a simulated array to itself, and can read a file for itself.
        if len(names) > 1 and "://" in source_name:
            sources = _shared(source_name, names, each, speed)
        else:
            sources = (open_source(source_name, one, speed) for one in each)
        for beam, one, source in zip(names, each, sources, strict=True):
            beams[beam] = OpenBeam(source_name, stack.enter_context(closing(source)), one)
    return {beam: beams[beam] for beam in settings.beam_names}


def _settings_of(settings: AnySettings, beam: str) -> AnySettings:
    """Simulated beams would all wander alike if they had one seed."""
    own, number = settings.of_beam(beam), settings.beam_names.index(beam)
    has_its_own = "seed" in settings.beams.get(beam, {}).get("simulation", {})
    return (
        own
        if has_its_own or not number
        else own.updated(simulation={"seed": own.simulation.seed + number})
    )


def _shared(name: str, beams: list[str], settings: list[AnySettings], speed: float) -> list[Source]:
    regions = [region for each in settings if (region := each.detector.region)]
    if len(regions) < len(beams):
        raise PhotonlockError(
            f"the beams {' and '.join(beams)} share {name}, so each needs a region, or else a "
            "source of its own"
        )
    return list(SharedSource(open_source(name, settings[0], speed), regions).parts)
