"""The real projects of `table.py`, each built by belljar and by the tool that people use today."""

import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

JOBS = str(len(os.sched_getaffinity(0)))
# belljar trusts the status of a file only once it has been the same for two seconds.
SETTLING_SECONDS = 2.1

LUA_LISTS = """
cmake_minimum_required(VERSION 3.20)
project(lua C)
file(GLOB sources src/*.c)
list(FILTER sources EXCLUDE REGEX /luac?.c$)
add_library(library STATIC ${sources})
target_compile_definitions(library PUBLIC LUA_USE_POSIX)
foreach(program lua luac)
  add_executable(${program} src/${program}.c)
  target_link_libraries(${program} library m)
endforeach()
"""

Words = Sequence[str | Path]


def run(words: Words, directory: Path, environment: dict[str, str] | None = None) -> float:
    """Runs a command that must succeed, and returns the seconds that it took."""
    start = time.perf_counter()
    done = subprocess.run(
        words, cwd=directory, env=os.environ | (environment or {}), capture_output=True, check=False
    )
    took = time.perf_counter() - start
    if done.returncode != 0:
        sys.exit(f"{words} failed:\n{(done.stdout + done.stderr)[-2000:].decode(errors='replace')}")
    return took


def medians(rounds: int, *contenders: Callable[[], float]) -> list[float]:
    """The contenders take turns, so that a busy machine slows all alike."""
    times = [[contender() for contender in contenders] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times)]


def remove(path: Path) -> None:
    shutil.rmtree(path, ignore_errors=True)
    os.sync()


@dataclass
class BuildDirectory:
    """A CMake build directory with the program that builds it, and that program's cache."""

    path: Path
    ninja: Path
    launcher: Words = ()
    environment: dict[str, str] = field(init=False)

    def __post_init__(self) -> None:
        self.environment = {"XDG_CACHE_HOME": f"{self.path}-cache"}

    def configure(self, source: Path, options: Words) -> None:
        words: Words = [
            "cmake",
            "-G",
            "Ninja",
            "-B",
            self.path,
            f"-DCMAKE_MAKE_PROGRAM={self.ninja}",
        ]
        run([*words, *options], source, self.environment)

    def build(self) -> float:
        return run([*self.launcher, self.ninja, "-j", JOBS], self.path, self.environment)

    def build_without_outputs(self) -> float:
        run([self.ninja, "-t", "clean"], self.path, self.environment)
        os.sync()
        return self.build()

    def build_cold(self) -> float:
        remove(Path(self.environment["XDG_CACHE_HOME"]))
        return self.build_without_outputs()

    def settle(self) -> None:
        time.sleep(SETTLING_SECONDS)
        self.build()


class CMakeProject:
    """One source tree with a build directory for belljar, for Ninja, and for Ninja with ccache."""

    def __init__(self, source: Path, top: Path, belljar: Path, ninja: Path, options: Words):
        self.source, self.options = source, options
        top.mkdir()
        (top / "ninja").symlink_to(belljar)
        self.ours = BuildDirectory(top / "ours", top / "ninja")
        self.plain = BuildDirectory(top / "real", ninja)
        self.cached = BuildDirectory(top / "ccache", ninja)
        for directory in self.ours, self.plain:
            directory.configure(source, options)

    def cold(self, rounds: int) -> list[float]:
        return medians(rounds, self.ours.build_cold, self.plain.build_cold)

    def cold_on_both_paths(self, rounds: int) -> list[float]:
        """The first figure is for the path that belljar takes on old kernels."""
        old = BuildDirectory(self.ours.path, self.ours.ninja, ["setarch", "--uname-2.6"])
        return medians(rounds, old.build_cold, self.ours.build_cold, self.plain.build_cold)

    def noop(self, rounds: int) -> list[float]:
        self.ours.settle()
        return medians(rounds, self.ours.build, self.plain.build)

    def edit(self, rounds: int, file: str) -> list[float]:
        """Each edit adds a function, so that the object file and all that is linked from it change."""

        def edit_and_build() -> float:
            os.sync()
            with (self.source / file).open("a") as source:
                source.write(f"int edit_{time.time_ns()}() {{ return 0; }}\n")
            return self.ours.build()

        return medians(rounds, edit_and_build, self.plain.build)

    def outputs_deleted(self, rounds: int) -> list[float]:
        launchers = [f"-DCMAKE_{language}_COMPILER_LAUNCHER=ccache" for language in ("C", "CXX")]
        self.cached.configure(self.source, [*self.options, *launchers])
        self.cached.build()
        return medians(rounds, self.ours.build_without_outputs, self.cached.build_without_outputs)

    def compare(self, product: str) -> None:
        if (self.ours.path / product).read_bytes() != (self.plain.path / product).read_bytes():
            sys.exit(f"belljar and Ninja have built different versions of {product}")


def unpack(archives: Path, package: str, source: Path) -> Path:
    """Unpacks one of Debian's source packages, with its patches."""
    [description] = archives.glob(f"{package}_*.dsc")
    source.parent.mkdir(parents=True, exist_ok=True)
    run(["dpkg-source", "--no-check", "--no-copy", "-x", description, source], archives)
    return source


def lua(archives: Path, source: Path) -> Path:
    source.mkdir()
    run(["tar", "--strip-components=1", "-xf", archives / "lua5.4_5.4.4.orig.tar.gz"], source)
    (source / "CMakeLists.txt").write_text(LUA_LISTS)
    return source


def debian_package(archives: Path, top: Path, belljar: Path, rounds: int) -> list[float]:
    """Builds cJSON's packages from a fresh copy: with `--command` and an empty store, and plainly."""
    command = "dpkg-buildpackage -us -uc -b"
    store: Words = ["--local-build-root", top / "store"]
    confined: Words = [belljar, "install", *store, "-o", "..", "--command", command]

    def build(words: Words) -> float:
        remove(top)
        source = unpack(archives, "cjson", top / "source")
        took = run(words, source, {"PATH": "/usr/bin:/bin"})
        if not any(top.glob("libcjson1_*.deb")):
            sys.exit(f"{words} has built no package")
        return took

    return medians(
        rounds, lambda: build([*confined, "--produces", "../*.deb"]), lambda: build(command.split())
    )
