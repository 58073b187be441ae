#!/usr/bin/env python3
"""Prints the table of docs/performance.md: belljar's time as a ratio to that of other tools.

It needs CMake, Ninja, ccache, debhelper, justbuild (in $PEERS/bin), and for Coin the Debian packages
libboost-dev, libexpat1-dev, libglu1-mesa-dev and libx11-dev. Nothing else should run meanwhile.
"""

import argparse
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import chart
import race
import real

REPOSITORY = Path(__file__).resolve().parent.parent
# Short runs vary the most, and cost the least to repeat.
ROUNDS_OF_SHORT_RUNS = 11


@dataclass
class Row:
    work: str
    against: str
    aim: float
    ours: float
    theirs: float
    unit: str = "s"

    def __str__(self) -> str:
        figures = [f"{figure:.3g} {self.unit}" for figure in (self.ours, self.theirs)]
        ratios = [f"{self.ours / self.theirs:.2f}", f"{self.aim:.2f}"]
        return "| " + " | ".join([self.work, self.against, *figures, *ratios]) + " |"


@dataclass
class Bench:
    belljar: Path
    ninja: Path
    archives: Path
    scratch: Path
    rounds: int
    libraries: int

    def cmake(self, source: Path, name: str, *options: str) -> real.CMakeProject:
        return real.CMakeProject(source, self.scratch / name, self.belljar, self.ninja, options)

    def lua(self) -> Iterator[Row]:
        source = real.lua(self.archives, self.scratch / "lua")
        for level, aim, old_aim in ("-O0", 1.20, 1.25), ("-O2", 1.05, 1.10):
            project = self.cmake(source, f"lua{level}", f"-DCMAKE_C_FLAGS={level}")
            old, ours, ninja = project.cold_on_both_paths(ROUNDS_OF_SHORT_RUNS)
            project.compare("lua")
            yield Row(f"Lua with {level}, cold", "Ninja", aim, ours, ninja)
            yield Row(f"Lua with {level}, cold, as on old kernels", "Ninja", old_aim, old, ninja)
        ours, ccache = project.outputs_deleted(ROUNDS_OF_SHORT_RUNS)
        yield Row("Lua with -O2, outputs deleted", "Ninja with ccache", 0.5, ours, ccache)

    def coin(self) -> Iterator[Row]:
        source = real.unpack(self.archives, "coin3", self.scratch / "coin")
        options = ["-DCMAKE_BUILD_TYPE=None", "-DUSE_EXTERNAL_EXPAT=ON", "-DCOIN_BUILD_TESTS=OFF"]
        project = self.cmake(source, "coin-builds", *options)
        ours, ninja = project.cold(self.rounds)
        yield Row("Coin, cold", "Ninja", 1.05, ours, ninja)
        ours, ninja = project.noop(ROUNDS_OF_SHORT_RUNS)
        yield Row("Coin, nothing to do", "Ninja", 1.0, ours, ninja)
        ours, ninja = project.edit(ROUNDS_OF_SHORT_RUNS, "src/shapenodes/SoCube.cpp")
        project.compare("lib/libCoin.so")
        yield Row("Coin, one source edited", "Ninja", 1.05, ours, ninja)
        ours, ccache = project.outputs_deleted(self.rounds)
        yield Row("Coin, outputs deleted", "Ninja with ccache", 0.5, ours, ccache)

    def debian(self) -> Iterator[Row]:
        top = self.scratch / "debian"
        ours, plain = real.debian_package(self.archives, top, self.belljar, self.rounds)
        yield Row("cJSON's Debian packages, with --command", "the plain build", 1.15, ours, plain)

    def generated(self, name: str, program: Path, libraries: int) -> race.Tool:
        project = self.scratch / f"{name}-{libraries}"
        if not project.exists():
            race.generate(project, libraries, seed=1)
        return race.Tool(name, str(program), project, Path(f"{project}-state"))

    def race(self) -> Iterator[Row]:
        ours = self.generated("belljar", self.belljar, self.libraries)
        ninja = self.generated("ninja", self.ninja, self.libraries)
        just = self.generated("just", Path(os.environ["PEERS"]) / "bin/just", self.libraries)
        peaks: dict[str, float] = {}
        for scenario, peer, aim, rounds in [
            ("analyse", just, 0.10, ROUNDS_OF_SHORT_RUNS),
            ("cold", ninja, 1.5, self.rounds),
            ("noop", ninja, 0.6, ROUNDS_OF_SHORT_RUNS),
            ("edit", ninja, 1.2, ROUNDS_OF_SHORT_RUNS),
            ("bigtree", just, 0.04, self.rounds),
        ]:
            figures = race.measure([ours, peer], scenario, rounds)
            for name, (_, peak) in figures.items():
                peaks[name] = max(peak, peaks.get(name, 0))
            seconds = figures["belljar"][0], figures[peer.name][0]
            yield Row(f"Generated, {scenario}", race.NAMES[peer.name], aim, *seconds)
        peaks["just"] = max(peaks["just"], race.measure([just], "cold", 1)["just"][1])
        yield Row("Generated, memory", "justbuild", 0.15, peaks["belljar"], peaks["just"], "MiB")

    def scale(self) -> Iterator[Row]:
        """The two sizes are a third and three and a third times that of `race`."""
        small = self.generated("belljar", self.belljar, self.libraries // 3)
        large = self.generated("large", self.belljar, self.libraries // 3 * 10)
        for scenario in race.SCENARIOS:
            rounds = self.rounds if scenario == "cold" else ROUNDS_OF_SHORT_RUNS
            figures = race.measure([large, small], scenario, rounds)
            seconds = figures["large"][0], 10 * figures["belljar"][0]
            yield Row(f"Ten times the size, {scenario}", "ten small builds", 1.3, *seconds)


GROUPS = {
    "lua": Bench.lua,
    "coin": Bench.coin,
    "debian": Bench.debian,
    "race": Bench.race,
    "scale": Bench.scale,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--belljar", type=Path, default=REPOSITORY / "target/release/belljar")
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=list(GROUPS))
    parser.add_argument("--rounds", type=int, default=3, help="for the long builds")
    parser.add_argument("--libraries", type=int, default=650, help="of the generated project")
    parser.add_argument("--chart", type=Path, metavar="FILE", help="also draw the ratios as SVG")
    args = parser.parse_args()
    ninja = shutil.which("ninja") or parser.error("Ninja is not installed")
    archives = subprocess.check_output(REPOSITORY / ".ci/fetch-third-party", text=True).strip()

    rows: list[Row] = []
    print("| Work | Against | belljar | The other | Ratio | Aim |\n|---|---|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory(prefix="table-") as scratch:
        paths = args.belljar.resolve(), Path(ninja), Path(archives), Path(scratch)
        bench = Bench(*paths, args.rounds, args.libraries)
        for group in args.only:
            for row in GROUPS[group](bench):
                print(row, flush=True)
                rows.append(row)
    if args.chart:
        args.chart.write_text(chart.draw([(it.work, it.ours / it.theirs, it.aim) for it in rows]))


if __name__ == "__main__":
    main()
