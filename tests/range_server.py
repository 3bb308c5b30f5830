"""Serves one file by ranges on 127.0.0.1, and fails as it is told to.

It is a process of its own, as rasterio holds the GIL during some requests.
"""

import base64
import json
import re
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path


@dataclass
class Behaviour:
    file: str
    log: str
    after: int = sys.maxsize  # bytes that are sent before it fails
    beyond: int = sys.maxsize  # or the offset from which it fails
    status: int | None = None  # of a failure; without one, the connection drops
    times: int = sys.maxsize  # that it fails, before it is well again
    login: str | None = None  # user:password
    ranges: bool = True


@contextmanager
def served(file, **behaviour):
    """Yield its address, and a function that gives the bytes sent so far."""
    log = file.with_suffix(".log")
    log.write_text("")
    told = json.dumps({"file": str(file), "log": str(log), **behaviour})
    command = [sys.executable, "-S", __file__, told]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            address = f"http://127.0.0.1:{server.stdout.readline().strip()}/{file.name}"
            yield address, lambda: sum(map(int, log.read_text().split()))
        finally:
            server.kill()


class Handler(BaseHTTPRequestHandler):
    def do_HEAD(self):
        if self._is_logged_in():
            self._send_headers(*self._range())
        else:
            self.send_error(401)

    def do_GET(self):
        told = self.server.told
        start, stop = self._range()
        if not self._is_logged_in():
            self.send_error(401)
            return
        fails = told.times > 0 and (stop - start > told.after or stop > told.beyond)
        if fails:
            told.times -= 1
        if fails and told.status:
            told.after = 0 if told.after < told.beyond else told.after
            self.send_error(told.status)
            return
        self._send_headers(start, stop)
        with Path(told.file).open("rb") as file, Path(told.log).open("a") as log:
            file.seek(start)
            content = file.read(min(stop - start, told.after) if fails else stop - start)
            told.after = max(told.after - len(content), 0)
            print(len(content), file=log)
        self.wfile.write(content)

    def _is_logged_in(self):
        login = self.server.told.login
        wanted = login and f"Basic {base64.b64encode(login.encode()).decode()}"
        return login is None or self.headers["Authorization"] == wanted

    def _asked(self):
        return self.server.told.ranges and re.match(
            r"bytes=(\d+)-(\d+)", self.headers["Range"] or ""
        )

    def _range(self):
        size = Path(self.server.told.file).stat().st_size
        asked = self._asked()
        return (int(asked[1]), min(int(asked[2]) + 1, size)) if asked else (0, size)

    def _send_headers(self, start, stop):
        status = Path(self.server.told.file).stat()
        self.send_response(206 if self._asked() else 200)
        self.send_header("Content-Length", stop - start)
        self.send_header("ETag", f'"{status.st_mtime_ns}"')
        if self.server.told.ranges:
            self.send_header("Accept-Ranges", "bytes")
        if self._asked():
            self.send_header("Content-Range", f"bytes {start}-{stop - 1}/{status.st_size}")
        self.end_headers()

    def log_message(self, *_):
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 64  # GDAL asks for many ranges at once

    def handle_error(self, *_):
        """A client may hang up."""


if __name__ == "__main__":
    server = Server(("127.0.0.1", 0), Handler)
    server.told = Behaviour(**json.loads(sys.argv[1]))
    print(server.server_port, flush=True)
    server.serve_forever()
