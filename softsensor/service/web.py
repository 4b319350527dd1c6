"""The daemon's HTTP server."""

import asyncio
import logging
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.http import HttpProcessingError

from softsensor.config.schema import Config
from softsensor.config.service import host_and_port
from softsensor.service.daemon import Daemon
from softsensor.service.metrics import Scrape
from softsensor.service.page.api import Api
from softsensor.service.page.lab_entry import LARGEST_BODY, LabEntry
from softsensor.service.page.recent import Memory
from softsensor.service.page.views import Views

DAEMON = web.AppKey("daemon", Daemon)
_ONE_SCRAPE = web.AppKey("one_scrape", asyncio.Lock)
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src data:; connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'self'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}

routes = web.RouteTableDef()

log = logging.getLogger(__name__)
# A port scanner is not worth a traceback, and the error would quote the request, which may hold a token.
log.addFilter(lambda record: not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError)))


def application(daemon: Daemon) -> web.Application:
    """Raises ConfigError."""
    app = web.Application(client_max_size=LARGEST_BODY)
    app[DAEMON], app[_ONE_SCRAPE] = daemon, asyncio.Lock()
    app.add_routes(routes)
    memory = Memory(daemon)
    views, api = Views(daemon, memory), Api(daemon, memory)
    app.router.add_get("/", views.page)
    app.router.add_get("/static/{name}", views.file)
    app.router.add_get("/api/units", api.units)
    app.router.add_get("/api/units/{unit}", api.unit)
    app.router.add_get("/api/units/{unit}/history", api.history)
    app.router.add_get("/api/units/{unit}/history.csv", api.csv)
    app.router.add_post("/api/units/{unit}/lab", LabEntry(daemon).post)
    app.on_response_prepare.append(_add_headers)
    return app


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    for name, value in _HEADERS.items():
        response.headers.setdefault(name, value)


@asynccontextmanager
async def listening(daemon: Daemon) -> AsyncIterator[list[str]]:
    """Serve on every address that a config sets, or else on the default. Yields the URLs."""
    runner = web.AppRunner(application(daemon), access_log=None, logger=log, shutdown_timeout=1.0)
    await runner.setup()
    try:
        for listen, config in _addresses(list(daemon.configs.values())).items():
            try:
                await web.TCPSite(runner, *host_and_port(listen)).start()
            except OSError as error:
                problem = f"cannot serve on {listen} ({error.strerror}). Stop what uses it, or choose another."
                raise config.error("http.listen", problem) from None
        yield [f"http://{f'[{host}]' if ':' in host else host}:{port}/" for host, port, *_ in runner.addresses]
    finally:
        await runner.cleanup()


def _addresses(configs: Sequence[Config]) -> dict[str, Config]:
    chosen = [config for config in configs if "listen" in config.http.model_fields_set]
    return {config.http.listen: config for config in chosen or configs[:1]}


@routes.get("/healthz")
async def _healthz(request: web.Request) -> web.Response:
    return _verdict(["the observers are stuck"] if request.app[DAEMON].is_stuck else [])


@routes.get("/readyz")
async def _readyz(request: web.Request) -> web.Response:
    daemon = request.app[DAEMON]
    if daemon.last_progress is None or daemon.is_stuck:
        return _verdict(["the observers are not running"])
    down = {address: status for address, status in daemon.connections().items() if not status.connected}
    return _verdict([f"{address}: {status.problem or 'not connected'}" for address, status in down.items()])


def _verdict(problems: list[str]) -> web.Response:
    return web.Response(text="\n".join(problems or ["ok"]) + "\n", status=503 if problems else 200)


@routes.get("/metrics")
async def _metrics(request: web.Request) -> web.Response:
    async with request.app[_ONE_SCRAPE]:  # many at once would starve the observers
        body = await asyncio.to_thread(Scrape.of(request.app[DAEMON]).render)
    return web.Response(body=body, headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"})
