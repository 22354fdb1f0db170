"""A real store and sidecar for an app's tests, through `tallylock dev`."""

import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

from tallylock._blocking import Client

_START_TIMEOUT = 120


class DevServer:
    """Runs `tallylock dev` on free ports, with these manifest files or folders.

    The command is `TALLYLOCK_BIN`, or else `tallylock` on the path.
    """

    address: str
    client: Client

    def __init__(self, *manifests: str | os.PathLike[str]) -> None:
        self._files = [f"--file={os.path.abspath(path)}" for path in manifests]
        self._port = 0
        self._start()
        self.address = f"127.0.0.1:{self._port}"
        self.client = Client(self.address)

    def lose(self, lock: str, key: str) -> None:
        """Takes the key from whoever holds it, so that they see a loss."""
        holders = self.client.inspect(lock, key).holders
        if not holders:
            raise LookupError(f"nobody holds key {key!r} of Lock {lock!r}")
        for holder in holders:
            self.client.revoke(lock, key, holder.fencing_token, reason="a test caused a loss")

    def reset(self) -> None:
        """Forgets every hold and count, by a restart at the same address."""
        self._stop()
        self._start()

    def close(self) -> None:
        self.client.close()
        self._stop()

    def __enter__(self) -> "DevServer":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _start(self) -> None:
        command = os.environ.get("TALLYLOCK_BIN") or "tallylock"
        ports = [f"--{name}-port=0" for name in ("http", "admin", "peer", "store")]
        flags = [f"--grpc-port={self._port}", *ports, "--drain=0s", "--log-format=json"]
        # Each flag has a variable, and the app's own settings are not meant for this server.
        env = {k: v for k, v in os.environ.items() if not k.startswith("TALLYLOCK_")}
        with tempfile.TemporaryDirectory() as folder:
            log = Path(folder, "log")
            with log.open("wb") as output:
                try:
                    self._process = subprocess.Popen(
                        [command, "dev", *flags, *self._files],
                        env=env,
                        stdin=subprocess.DEVNULL,
                        stdout=output,
                        stderr=subprocess.STDOUT,
                    )
                except OSError as error:
                    raise RuntimeError(
                        f"cannot run {command!r}: it comes with the npm package tallylock, "
                        "not with this one. Put it on the path, or set TALLYLOCK_BIN"
                    ) from error
            try:
                self._port = self._wait_until_ready(log)
            except BaseException:
                self._stop()
                raise

    def _wait_until_ready(self, log: Path) -> int:
        deadline = time.monotonic() + _START_TIMEOUT
        while self._process.poll() is None and time.monotonic() < deadline:
            for line in log.read_text("utf-8", "replace").splitlines():
                if line.endswith('"msg":"ready"}'):
                    return int(json.loads(line)["ports"]["grpc"])
            time.sleep(0.02)
        raise RuntimeError(f"tallylock dev did not start:\n{log.read_text('utf-8', 'replace')}")

    def _stop(self) -> None:
        self._process.terminate()
        try:
            self._process.wait(10)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
