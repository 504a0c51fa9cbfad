"""Who may use the server: a browser on this machine that has been given the token."""

import re
from base64 import b64encode
from hashlib import sha256
from secrets import compare_digest

from starlette.datastructures import MutableHeaders
from starlette.requests import HTTPConnection
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_POLICY = (
    "default-src 'self'; script-src 'self' {}; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data:; font-src 'self' data:; "
    "frame-ancestors 'none'; base-uri 'none'; form-action 'none'"
)
_REFUSAL = "Open the whole address that `pcrbayes app` printed, with its token."


class Guard:
    """Asks every request and socket for the token, in the address or in the cookie that it earns.

    Another site could make the browser send that cookie, or point its own name at this machine.
    So the request's origin and host must be this server's too.
    """

    def __init__(self, app: ASGIApp, token: str, port: int, page: str) -> None:
        """Of scripts within the page, only those that `page` has now will ever run."""
        scripts = re.findall(r"<script>(.*?)</script>", page, re.DOTALL)
        digests = (b64encode(sha256(each.encode()).digest()).decode() for each in scripts)
        self.policy = _POLICY.format(" ".join(f"'sha256-{each}'" for each in digests))
        self.app, self.token, self.cookie = app, token, f"pcrbayes-{port}"
        self.hosts = {f"127.0.0.1:{port}", f"localhost:{port}"}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self.app(scope, receive, send)
        request = HTTPConnection(scope)
        if not self._admits(request):
            if scope["type"] == "websocket":
                return await send({"type": "websocket.close", "code": 1008})
            return await PlainTextResponse(_REFUSAL, 403)(scope, receive, send)

        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.setdefault("Content-Security-Policy", self.policy)
                headers.update(
                    {"Referrer-Policy": "same-origin", "X-Content-Type-Options": "nosniff"}
                )
                if "token" in request.query_params:
                    cookie = f"{self.cookie}={self.token}; Path=/; HttpOnly; SameSite=Strict"
                    headers.append("Set-Cookie", cookie)
            await send(message)

        await self.app(scope, receive, with_headers)

    def _admits(self, request: HTTPConnection) -> bool:
        host = request.headers.get("host")
        given = request.query_params.get("token", request.cookies.get(self.cookie, ""))
        return (
            host in self.hosts
            and request.headers.get("origin", f"http://{host}") == f"http://{host}"
            and compare_digest(given.encode(errors="replace"), self.token.encode())
        )
