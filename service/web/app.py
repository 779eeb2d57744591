"""The routes."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Body, Depends, FastAPI, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, JSONResponse
from fastapi.security import HTTPBearer
from fastapi.staticfiles import StaticFiles
from fastapi_offline import FastAPIOffline
from prometheus_client import generate_latest

from ...core.errors import PhotonlockError
from ...core.events import EVENT
from ..engine.link import Part
from ..settings import Service
from .engine_process import EngineProcess, Unavailable, Unconfirmed
from .feed import Feed
from .grids import GridHub
from .guard import Guard
from .image import bin_events, draw_spot
from .messages import (
    ControlChange,
    ControlStatus,
    Estimate,
    Field,
    Image,
    Problem,
    Source,
    Spectrum,
    Spot,
    Status,
    estimate_fields,
)
from .metrics import Scrape
from .publishers import Publishers
from .spectrum import spectrum_of
from .stream import Streams
from .unapplied import Unapplied

_PAGE = Path(__file__).with_name("page")
# No other site may frame the page, and so trick someone into clicking on its controls.
_PAGE_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "Cache-Control": "no-cache",
}
_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_MAY_BE_REFUSED: dict[int | str, Any] = {422: {"model": Problem, "description": "Refused"}}
_MAY_BE_UNAVAILABLE: dict[int | str, Any] = {503: {"model": Problem, "description": "Not ready"}}


def make_app(engine: EngineProcess, settings: Service, token: str | None) -> FastAPI:
    unapplied = Unapplied(engine)
    feeds = {name: Feed(beam, unapplied) for name, beam in engine.beams.items()}
    grids = {name: GridHub(beam) for name, beam in engine.beams.items()}
    streams = Streams(engine, feeds, grids, settings.max_subscribers)
    publishers = [Publishers(feed, settings) for feed in feeds.values()]

    @contextlib.asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        parts = *feeds.values(), unapplied, *grids.values(), *publishers
        tasks = [asyncio.create_task(part.run()) for part in parts]
        yield
        for task in tasks:
            task.cancel()

    app = FastAPIOffline(
        title="photonlock",
        version=version("photonlock"),
        description="Live estimates come over the websocket `/v1/stream?rate=HZ`.",
        lifespan=lifespan,
        redoc_url=None,
    )

    @app.exception_handler(Unavailable)
    async def unavailable(_: Request, error: Unavailable) -> Response:
        return JSONResponse({"detail": str(error)}, 503)

    @app.exception_handler(Unconfirmed)
    async def unconfirmed(_: Request, error: Unconfirmed) -> Response:
        return JSONResponse({"detail": str(error)}, 500)

    @app.exception_handler(PhotonlockError)
    async def refused(_: Request, error: PhotonlockError) -> Response:
        return JSONResponse({"detail": str(error).encode(errors="replace").decode()}, 422)

    @app.exception_handler(RequestValidationError)
    async def invalid(_: Request, error: RequestValidationError) -> Response:
        # FastAPI's own answer quotes the input, and fails if that holds a NaN.
        causes = (f"{'.'.join(map(str, part['loc']))}: {part['msg']}" for part in error.errors())
        return JSONResponse({"detail": "; ".join(causes).encode(errors="replace").decode()}, 422)

    app.add_api_websocket_route("/v1/stream", streams.serve)
    # The guard enforces the token. This only gives /docs its Authorize button.
    bearer = [Depends(HTTPBearer(auto_error=False))] if token else []
    tracker_routes = _tracker_routes(engine, feeds, streams, publishers)
    app.include_router(tracker_routes, responses=_MAY_BE_UNAVAILABLE, dependencies=bearer)
    app.include_router(_page_routes(engine, token is not None))
    app.mount("/page", StaticFiles(directory=_PAGE))
    app.add_middleware(Guard, settings=settings, token=token)
    app.include_router(_monitoring_routes(engine, feeds, streams, publishers))
    return app


def _tracker_routes(
    engine: EngineProcess, feeds: dict[str, Feed], streams: Streams, publishers: list[Publishers]
) -> APIRouter:
    routes = APIRouter(prefix="/v1", tags=["tracker"])

    def query(kind: str) -> Any:
        meaning = f"The {kind}'s name. Left out: the first."
        return Query(None, description=meaning, include_in_schema=engine.is_bench)

    async def named(beam: str | None = query("beam"), mirror: str | None = query("mirror")) -> Part:
        return engine.part(beam, mirror)

    chosen = Depends(named)

    @routes.get("/estimate", response_model_exclude_unset=True)
    async def estimate(part: Part = chosen) -> Estimate:
        """The newest estimate."""
        await engine.call(part, "publish")
        seq = int(feeds[part.beam].newest()["seq"])
        return Estimate(type="estimate", seq=seq, **feeds[part.beam].estimate())

    @routes.get("/status", response_model_exclude_unset=True)
    async def status(part: Part = chosen) -> Status:
        """Counters and states."""
        counts = await (feed := feeds[part.beam]).status(part.mirror)
        state = estimate_fields(feed.newest())["state"]
        counts["publishing"] = _publishing(publishers)
        if engine.is_bench:
            counts |= {"beam": part.beam, "beams": list(feeds), "mirrors": engine.mirrors}
        return Status(state=state, subscribers=streams.subscribers, **counts)

    @routes.get("/settings")
    async def settings(part: Part = chosen) -> dict[str, dict[str, Any]]:
        """The settings in force, laid out like a settings file."""
        return await engine.call(part, "settings")

    @routes.patch("/settings", responses=_MAY_BE_REFUSED)
    async def change_settings(
        tables: Annotated[dict[str, Any], Body(examples=[{"control": {"glide": 0.1}}])],
        part: Part = chosen,
    ) -> dict[str, dict[str, Any]]:
        """Change the mask, the motion, or a mirror's range or slew, and get the settings in force.

        The body is laid out like a settings file, and `null` leaves a setting out. A change that
        needs a restart is refused by name, and a refused change has no effect.
        """
        return await engine.change(part, "change_settings", tables)

    @routes.get("/image")
    async def image(zoom: bool = False, part: Part = chosen) -> Image:
        """Recent events on the whole detector, or with `zoom` about the estimate."""
        data, size, width = await engine.call(part, "recent_events")
        fields = estimate_fields(feeds[part.beam].newest())
        about = (fields["x"], fields["y"]) if zoom else None
        return bin_events(np.frombuffer(data, EVENT), size, about, width)

    @routes.get("/spectrum")
    async def spectrum(part: Part = chosen) -> Spectrum:
        """The spectrum of the beam's motion, and its vibration lines."""
        return await asyncio.to_thread(spectrum_of, *await engine.call(part, "recent_track"))

    @routes.get("/spot")
    async def spot(part: Part = chosen) -> Spot:
        """The spot's picture, and its pulses."""
        return await asyncio.to_thread(draw_spot, *await engine.call(part, "spot"))

    @routes.get("/field")
    async def field(part: Part = chosen) -> Field:
        """Where a field's sources are, and which of them are in use."""
        sources = await engine.call(part, "sources")
        rows = zip(*(column.tolist() for column in sources), strict=True) if sources else ()
        return Field(sources=[Source(x=x, y=y, share=s, in_use=used) for x, y, s, used in rows])

    @routes.patch("/control", responses=_MAY_BE_REFUSED, response_model_exclude_unset=True)
    async def control(
        change: ControlChange, request: Request, part: Part = chosen
    ) -> ControlStatus:
        """Change the mode or the target, or move the mirror. A refused change has no effect."""
        for key, kind, names in (("target", "beam", feeds), ("position", "mirror", engine.mirrors)):
            if getattr(change, key) and len(names) > 1 and kind not in request.query_params:
                raise PhotonlockError(f"a {key} needs ?{kind}=NAME: there are {', '.join(names)}")
        wishes = change.mode, change.target, change.position
        return ControlStatus(**await engine.change(part, "change_control", *wishes))

    @routes.post("/reacquire", responses=_MAY_BE_REFUSED)
    async def reacquire(request: Request, part: Part = chosen) -> dict[str, str]:
        """Drop the lock and search again. On a bench, with no `beam`, that is every beam's."""
        for beam in [part.beam] if "beam" in request.query_params else feeds:
            await engine.change(part._replace(beam=beam), "reacquire")
        return {"state": "searching"}

    return routes


def _page_routes(engine: EngineProcess, token_required: bool) -> APIRouter:
    routes = APIRouter(include_in_schema=False)

    @routes.get("/")
    async def page() -> Response:
        return FileResponse(_PAGE / "index.html", headers=_PAGE_HEADERS)

    @routes.get("/access")
    async def access() -> dict[str, Any]:
        starting = {} if engine.ready or engine.failure else {"starting": engine.starting}
        return {"token_required": token_required} | starting

    return routes


def _publishing(publishers: list[Publishers]) -> list[dict[str, Any]]:
    return [status for each in publishers for status in each.status()]


def _monitoring_routes(
    engine: EngineProcess, feeds: dict[str, Feed], streams: Streams, publishers: list[Publishers]
) -> APIRouter:
    routes = APIRouter(tags=["monitoring"])

    @routes.get("/healthz", responses=_MAY_BE_UNAVAILABLE)
    async def healthz() -> dict[str, str]:
        """Every process is alive."""
        if engine.failure is not None:
            raise Unavailable(engine.failure)
        return {"status": "ok"}

    @routes.get("/readyz", responses=_MAY_BE_UNAVAILABLE)
    async def readyz() -> dict[str, str]:
        """The kernels are compiled, the source is open and estimates are fresh."""
        for feed in feeds.values():
            feed.newest()
        return {"status": "ready"}

    @routes.get("/grafana.json")
    async def dashboard() -> Response:
        """The dashboard, to import into any Grafana."""
        return FileResponse(_PAGE.with_name("grafana.json"))

    @routes.get(
        "/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}}
    )
    async def metrics() -> Response:
        """Prometheus metrics."""
        scrape = Scrape({}, {}, engine.is_bench, streams.subscribers, _publishing(publishers))
        with contextlib.suppress(Unavailable):
            scrape.beams = {
                name: (estimate_fields(feed.newest()), None) for name, feed in feeds.items()
            }
            parts = {engine.part(beam=name) for name in feeds}
            parts |= {engine.part(mirror=name) for name in engine.mirrors}
            statuses = {part: await engine.call(part, "status") for part in parts}
            for name, (estimate, _) in scrape.beams.items():
                scrape.beams[name] = estimate, statuses[engine.part(beam=name)]
            scrape.mirrors = {name: statuses[engine.part(mirror=name)] for name in engine.mirrors}
        return Response(generate_latest(scrape), media_type=_METRICS_TYPE)

    return routes
