"""The routes that serve the web page's files."""

from functools import cache
from pathlib import Path

from aiohttp import web

from overlane.api.routes import route
from overlane.errors import NotFoundError

WEB_FOLDER = Path(__file__).with_name("web")
TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",  # an upgrade must not mix old modules with new
}


class PageRoutes:
    """Serves the page's files. They hold nothing about the overlay, so they need no token."""

    @route("GET", "/", access="public", answer=str, media_type="text/html")
    async def page(self, request: web.Request) -> web.Response:
        """The web page."""
        return _serve_file("index.html")

    @route("GET", "/web/{name}", access="public", answer=str, media_type="*/*")
    async def asset(self, request: web.Request) -> web.Response:
        """One of the web page's scripts, styles and images."""
        return _serve_file(request.match_info["name"])


def _serve_file(name: str) -> web.Response:
    if name not in _files():
        raise NotFoundError(f"The web page has no file {name!r:.60}.")
    kind = TYPES[Path(name).suffix]
    return web.Response(body=_files()[name], content_type=kind, charset="utf-8", headers=HEADERS)


@cache
def _files() -> dict[str, bytes]:
    return {file.name: file.read_bytes() for file in WEB_FOLDER.iterdir() if file.suffix in TYPES}
