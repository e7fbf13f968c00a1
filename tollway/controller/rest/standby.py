"""What answers in the API's place while a controller on a shared database does not lead."""

from typing import TYPE_CHECKING

from fastapi import FastAPI
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from tollway.controller.dashboard import mount_dashboard

if TYPE_CHECKING:
    from tollway.controller.store.election import Election


class StandbyAnswers:
    """A standby has no `api` yet. A leader whose database is away still lets reads through."""

    def __init__(self, election: "Election") -> None:
        self.api: ASGIApp | None = None
        self.election = election
        self._pages = FastAPI(openapi_url=None)
        mount_dashboard(self._pages)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        obstacle, answer = self.election.obstacle(), self.api
        is_read = scope["method"] in ("GET", "HEAD") and scope["path"] != "/readyz"
        if not answer and scope["path"] == "/healthz":
            answer = JSONResponse({"status": "ok"})
        elif not answer and (scope["path"] == "/" or scope["path"].startswith("/static/")):
            answer = self._pages  # The dashboard links to the leader.
        elif not answer or (obstacle and not is_read):
            detail = obstacle or "this controller is taking the lead"
            body = {"detail": detail, "leader": self.election.leader}
            answer = JSONResponse(body, 503, {"Retry-After": "1"})
        elif scope["path"] == "/readyz" and scope["method"] == "GET":
            body = {"status": "ok", "leader": self.election.url}
            counts = {"term": self.election.number, "standbys": self.election.standbys}
            answer = JSONResponse({**body, **counts})
        await answer(scope, receive, send)
