"""The routes."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from fastapi import APIRouter, Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, JSONResponse
from fastapi.security import HTTPBearer
from fastapi.staticfiles import StaticFiles
from fastapi_offline import FastAPIOffline
from prometheus_client import generate_latest

from ...core.errors import PhotonlockError
from ...core.events import EVENT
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
    feed, grids = Feed(engine), GridHub(engine)
    streams = Streams(feed, grids, settings.max_subscribers)
    publishers = Publishers(engine, feed, settings)

    @contextlib.asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        parts = feed, feed.unapplied, grids, publishers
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
        return JSONResponse({"detail": str(error)}, 422)

    @app.exception_handler(RequestValidationError)
    async def invalid(_: Request, error: RequestValidationError) -> Response:
        # FastAPI's own answer quotes the input, and fails if that holds a NaN.
        causes = (f"{'.'.join(map(str, part['loc']))}: {part['msg']}" for part in error.errors())
        return JSONResponse({"detail": "; ".join(causes).encode(errors="replace").decode()}, 422)

    app.add_api_websocket_route("/v1/stream", streams.serve)
    # The guard enforces the token. This only gives /docs its Authorize button.
    bearer = [Depends(HTTPBearer(auto_error=False))] if token else []
    tracker_routes = _tracker_routes(engine, feed, streams, publishers)
    app.include_router(tracker_routes, responses=_MAY_BE_UNAVAILABLE, dependencies=bearer)
    app.include_router(_page_routes(engine, token is not None))
    app.mount("/page", StaticFiles(directory=_PAGE))
    app.add_middleware(Guard, settings=settings, token=token)
    app.include_router(_monitoring_routes(engine, feed, streams, publishers))
    return app


def _tracker_routes(
    engine: EngineProcess, feed: Feed, streams: Streams, publishers: Publishers
) -> APIRouter:
    routes = APIRouter(prefix="/v1", tags=["tracker"])

    @routes.get("/estimate", response_model_exclude_unset=True)
    async def estimate() -> Estimate:
        """The newest estimate."""
        await engine.call("publish")
        snapshot = feed.newest()
        return Estimate(type="estimate", seq=int(snapshot["seq"]), **estimate_fields(snapshot))

    @routes.get("/status", response_model_exclude_unset=True)
    async def status() -> Status:
        """Counters and states."""
        counts = await feed.status()
        state = estimate_fields(feed.newest())["state"]
        counts["publishing"] = publishers.status()
        return Status(state=state, subscribers=streams.subscribers, **counts)

    @routes.get("/settings")
    async def settings() -> dict[str, dict[str, Any]]:
        """The settings in force, laid out like a settings file."""
        return await engine.call("settings")

    @routes.get("/image")
    async def image(zoom: bool = False) -> Image:
        """Recent events on the whole detector, or with `zoom` about the estimate."""
        data, size, width = await engine.call("recent_events")
        fields = estimate_fields(feed.newest())
        about = (fields["x"], fields["y"]) if zoom else None
        return bin_events(np.frombuffer(data, EVENT), size, about, width)

    @routes.get("/spectrum")
    async def spectrum() -> Spectrum:
        """The spectrum of the beam's motion, and its vibration lines."""
        return await asyncio.to_thread(spectrum_of, *await engine.call("recent_track"))

    @routes.get("/spot")
    async def spot() -> Spot:
        """The spot's picture, and its pulses."""
        return await asyncio.to_thread(draw_spot, *await engine.call("spot"))

    @routes.get("/field")
    async def field() -> Field:
        """Where a field's sources are, and which of them are in use."""
        sources = await engine.call("sources")
        rows = zip(*(column.tolist() for column in sources), strict=True) if sources else ()
        return Field(sources=[Source(x=x, y=y, share=s, in_use=used) for x, y, s, used in rows])

    @routes.patch("/control", responses=_MAY_BE_REFUSED)
    async def control(change: ControlChange) -> ControlStatus:
        """Change the mode or the target, or move the mirror. A refused change has no effect."""
        wishes = change.mode, change.target, change.position
        return ControlStatus(**await engine.change("change_control", *wishes))

    @routes.post("/reacquire", responses=_MAY_BE_REFUSED)
    async def reacquire() -> dict[str, str]:
        """Drop the lock and search again."""
        await engine.change("reacquire")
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


def _monitoring_routes(
    engine: EngineProcess, feed: Feed, streams: Streams, publishers: Publishers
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
        scrape = Scrape(None, None, streams.subscribers, publishers.status())
        with contextlib.suppress(Unavailable):
            scrape.estimate = estimate_fields(feed.newest())
            scrape.status = await engine.call("status")
        return Response(generate_latest(scrape), media_type=_METRICS_TYPE)

    return routes
