#!/usr/bin/env python3
"""Times a machine that finds every result in a distant cache, beside one that builds them.

Usage: benches/remote_cache.py BELLJAR PROJECT [ARGUMENT...]

The server is `belljar execute`, or buildbox-casd if PEERS names the folder that has it. Each byte to
and from it is held for DELAY milliseconds (50), so a round trip takes twice that. Every build starts
from an empty store, the two kinds take turns, and a figure is the median over ROUNDS (3).
"""

import asyncio
import os
import socket
import statistics
import sys
import tempfile
import time
from pathlib import Path

DELAY = float(os.environ.get("DELAY", "50")) / 1000
ROUNDS = int(os.environ.get("ROUNDS", "3"))
LOOPBACK = "127.0.0.1"


async def relay(source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
    """Passes bytes on after the delay, without limiting how many are under way."""
    held: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue()

    async def deliver() -> None:
        while True:
            due, data = await held.get()
            await asyncio.sleep(due - time.monotonic())
            if not data:
                return sink.close()
            sink.write(data)

    delivery = asyncio.create_task(deliver())
    try:
        while data := await source.read(1 << 16):
            held.put_nowait((time.monotonic() + DELAY, data))
    finally:
        held.put_nowait((0, b""))
    await delivery


async def start_server(belljar: str, store: Path) -> tuple[asyncio.subprocess.Process, int]:
    with socket.create_server((LOOPBACK, 0)) as unused:
        port: int = unused.getsockname()[1]
    command = [belljar, "execute", "--accept-results", f"-p{port}", "--local-build-root"]
    if peers := os.environ.get("PEERS"):
        command = [f"{peers}/bin/buildbox-casd", f"--bind={LOOPBACK}:{port}", "--reserved=1M"]
    server = await asyncio.create_subprocess_exec(
        *command, store, stderr=asyncio.subprocess.DEVNULL
    )
    while server.returncode is None:
        try:
            socket.create_connection((LOOPBACK, port)).close()
            return server, port
        except ConnectionRefusedError:
            await asyncio.sleep(0.05)
    raise SystemExit(f"{command[0]} has not started")


async def build(command: list[str], scratch: Path) -> tuple[float, bytes]:
    """Returns the seconds that a build takes with an empty store, and the ids of its artifacts."""
    options = ["--local-build-root", tempfile.mkdtemp(dir=scratch), "--dump-artifacts", "-"]
    began, pipe = time.monotonic(), asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(*command, *options, stdout=pipe, stderr=pipe)
    artifacts, log = await process.communicate()
    if process.returncode or b"WARN" in log:
        raise SystemExit(log.decode())
    return time.monotonic() - began, artifacts


async def compare(command: list[str], port: int, scratch: Path) -> None:
    relays: list[asyncio.Task[None]] = []

    async def connect(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        answers, requests = await asyncio.open_connection(LOOPBACK, port)
        relays.extend(map(asyncio.create_task, [relay(reader, requests), relay(answers, writer)]))

    line = await asyncio.start_server(connect, LOOPBACK, 0)
    shared = [*command, "--remote-cache", f"{LOOPBACK}:{line.sockets[0].getsockname()[1]}"]
    uploading, expected = await build([*shared, "--remote-cache-upload"], scratch)
    seconds: dict[str, list[float]] = {"alone": [], "uploading": [uploading], "reading": []}
    for _ in range(ROUNDS):
        for name, words in ("alone", command), ("reading", shared):
            took, artifacts = await build(words, scratch)
            if artifacts != expected:
                raise SystemExit(f"{name}, the build has other artifacts")
            seconds[name].append(took)
    # A client that exits may reset its connections.
    await asyncio.gather(*relays, return_exceptions=True)
    alone = statistics.median(seconds["alone"])
    for name, times in seconds.items():
        median = statistics.median(times)
        print(f"{name:10} {median:7.2f} s {median / alone:6.2f}")


async def main(belljar: str, project: str, *arguments: str) -> None:
    belljar = os.path.abspath(belljar)
    os.chdir(project)
    with tempfile.TemporaryDirectory() as scratch:
        server, port = await start_server(belljar, Path(scratch, "server"))
        try:
            await compare([belljar, "build", *arguments], port, Path(scratch))
        finally:
            server.terminate()
            await server.wait()


if __name__ == "__main__":
    if len(sys.argv) < 3:
        raise SystemExit(__doc__)
    asyncio.run(main(*sys.argv[1:]))
