"""What was measured, as settings that `serve` takes as they are."""

from collections.abc import Mapping
from typing import Any

from ...core.settings import Control
from ...core.settings.bench import ONLY
from ..offline.toml_text import rounded, toml_text
from ..settings import ServiceSettings
from .results import Calibration
from .whole_bench import Measured

Table = dict[str, Any]


def mirror_report(given: ServiceSettings, result: Calibration, is_simulated: bool) -> str:
    sections = given.model_dump(exclude_unset=True)
    sections.get("control", {}).pop("resonance", None)
    if is_simulated:
        # Left out, the simulated mirror would take on the values measured.
        simulation, control = sections.setdefault("simulation", {}), given.control
        dynamics = "resonance" if control.resonance else "lag"
        has_own = given.simulation.mirror_resonance or given.simulation.mirror_lag is not None
        names = (
            "matrix",
            "delay",
            *([] if has_own else [dynamics]),
            *["backlash"][: result.backlash is not None],
        )
        for name in names:
            if getattr(given.simulation, f"mirror_{name}") is None:
                simulation[f"mirror_{name}"] = getattr(control, name)
    (matrix, note), (timing, notes) = _matrix(result), _timing(result, given.control)
    sections["control"] = sections.pop("control", {}) | {"matrix": matrix} | timing
    return toml_text(
        sections, {f"control.{key}": text for key, text in (notes | {"matrix": note}).items()}
    )


def bench_report(given: ServiceSettings, measured: Mapping[str, Measured]) -> str:
    sections, notes = given.model_dump(exclude_unset=True), dict[str, str]()
    tables = sections.pop("mirrors", None) or {ONLY: {}}
    for name, (clearest, beams) in measured.items():
        moved = {beam: own for beam, own in beams.items() if own is clearest or own.is_moved}
        timing, own_notes = _timing(clearest, given.of_mirror(name).control)
        own_notes["matrix"] = f"± {max(own.matrix_error.max() for own in moved.values()):.2g}"
        tables[name].pop("resonance", None)
        tables[name] |= {"matrix": {beam: _matrix(own)[0] for beam, own in moved.items()}} | timing
        notes |= {f"mirrors.{name}.{key}": text for key, text in own_notes.items()}
    return toml_text(sections | {"mirrors": tables}, notes)


def _matrix(result: Calibration) -> tuple[list[list[float]], str]:
    matrix = rounded(result.matrix.tolist())
    if len(matrix) > 1:
        return matrix, f"± {rounded(result.matrix_error.tolist(), 2)}"
    ((gain,),) = matrix
    note = f"± {result.matrix_error.item():.2g}; a line detector: only u was measured"
    return [[gain, 0.0], [0.0, gain]], note


def _timing(result: Calibration, given: Control) -> tuple[Table, dict[str, str]]:
    values: Table = {"delay": round(result.delay, 6), "lag": round(result.lag, 6)}
    notes = {"delay": f"± {result.delay_error:.6f}", "lag": f"± {result.lag_error:.6f}"}
    if result.resonance is not None and result.resonance_error is not None:
        values["resonance"] = rounded(result.resonance.tolist())
        notes["resonance"] = f"± {rounded(result.resonance_error.tolist(), 2)}"
        del notes["lag"]
        if not given.rate:
            values["rate"], notes["rate"] = (
                Control().rate,
                "damping a resonance takes steady commands",
            )
    if result.backlash is not None and result.backlash_error is not None:
        # Too much would make the loop overshoot at each reversal, and too little only slows it.
        values["backlash"] = rounded(max(result.backlash - result.backlash_error, 0.0), 3)
        notes["backlash"] = f"± {result.backlash_error:.2g}"
    return values, notes
