from typing import Annotated

import typer

from .common import Assignments
from .serve import serve

BENCH = [
    "simulation.lines=[[18, 0.8, 0.005], [47, 0.8, 0.002], [123, 0.5, 0.002]]",
    "simulation.diffusion=1",
    # A free random walk would leave the mirror's range within minutes.
    "simulation.tau=10",
    "simulation.signal_rate=10000",
    "simulation.background_rate=4000",
    "control.mode=closed",
]
CAMERA = [
    "simulation.frame_rate=500",
    "simulation.signal_rate=300000",
    "simulation.background_rate=200000",
    "simulation.gain=2.1",
    "simulation.offset=100",
    "simulation.read_noise=3.4",
    "simulation.saturation=4095",
]


def demo(
    port: Annotated[int | None, typer.Option(help="The page's port. Default: 8000.")] = None,
    assignments: Assignments = None,
    camera: Annotated[bool, typer.Option("--camera", help="Watch it with a CMOS camera.")] = False,
) -> None:
    """Serve a simulated beam that vibrates, with a mirror that learns to hold it."""
    serve(port=port, assignments=BENCH + CAMERA * camera + (assignments or []))
