"""The peer of the service's benchmark: FastAPI and one durable SQLite commit for each call.

It decides nothing and steers nothing. Run as `python -m benchmarks.bare_service FILE PORT`.
"""

import json
import sqlite3
import sys

import uvicorn
from fastapi import FastAPI, Request
from fastapi.responses import JSONResponse


def main(path, port):
    app, database = FastAPI(), sqlite3.connect(path)
    database.executescript(
        "PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL;"
        "CREATE TABLE requests (id TEXT PRIMARY KEY, body TEXT)"
    )

    @app.post("/v1/requests")
    async def store(call: Request):
        posted = await call.json()
        bodies = posted if isinstance(posted, list) else [posted]
        with database:
            rows = [(body["id"], json.dumps(body)) for body in bodies]
            database.executemany("INSERT INTO requests VALUES (?, ?)", rows)
        return JSONResponse(posted)

    uvicorn.run(app, port=int(port), log_level="warning", timeout_keep_alive=600)


if __name__ == "__main__":
    main(*sys.argv[1:])
