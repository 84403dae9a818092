"""Listening, the token, and errors as JSON."""

import hmac
import logging
from base64 import b64decode
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, suppress

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from state.errors import StateError
from state.store.connection import REDIS_ERRORS
from streamer.config.credentials import read_secret
from streamer.config.sections import Http
from streamer.errors import RunError, UsageError

log = logging.getLogger(__name__)


class NotFoundError(Exception):
    """A route has nothing under that name. It is answered with 404."""


@asynccontextmanager
async def serving(settings: Http, routes: Iterable[web.RouteDef]) -> AsyncIterator[None]:
    application = web.Application(middlewares=[_errors_as_json])
    if token := read_secret(settings.token, settings.token_file, "http.token"):
        application.middlewares.insert(0, _requiring(token))
    application.add_routes(routes)
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=1.0)
    await runner.setup()
    try:
        host, _, port = settings.listen.rpartition(":")
        try:
            await web.TCPSite(runner, host.strip("[]"), int(port)).start()
        except OSError as error:
            raise RunError(
                f"Cannot listen on {settings.listen} ({error.strerror}). "
                "Set http.listen to a free address."
            ) from error
        log.info("Serving %(url)s", {"url": f"http://{host}:{runner.addresses[0][1]}"})
        yield
    finally:
        await runner.cleanup()


def _requiring(token: str) -> Middleware:
    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        valid = hmac.compare_digest(_offered(request), token.encode())
        # Probes say nothing of the data, and some callers of them cannot send a header.
        if valid or request.path in ("/healthz", "/readyz"):
            return await handler(request)
        challenge = 'Basic realm="streamer", charset="UTF-8"' if request.path == "/" else "Bearer"
        error = {"error": "a bearer token is needed"}
        return web.json_response(error, status=401, headers={"WWW-Authenticate": challenge})

    return check


def _offered(request: web.Request) -> bytes:
    """A browser cannot send a bearer token, so the token is also taken as a password."""
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() == "basic":
        with suppress(ValueError):
            return b64decode(given).partition(b":")[2]
    return given.encode(errors="replace") if scheme.lower() == "bearer" else b""


@web.middleware
async def _errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except NotFoundError as error:
        return web.json_response({"error": str(error)}, status=404)
    except UsageError as error:
        return web.json_response({"error": str(error)}, status=400)
    except StateError as error:
        return web.json_response({"error": str(error)}, status=500)
    except REDIS_ERRORS:
        return web.json_response({"error": "Redis is not answering"}, status=503)
