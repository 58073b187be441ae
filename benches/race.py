#!/usr/bin/env python3
"""Times belljar beside justbuild, Ninja and Bazel on one generated project.

    benches/race.py --belljar target/release/belljar --just $PEERS/bin/just --ninja ninja
    benches/race.py --generate DIR --libraries 200

The project is shaped like a C code base: libraries in layers, headers handed on
to dependents by a user-defined rule, one action per source. Its commands are
trivial, so what is timed is the build tool. Tools take turns within each round;
a figure is the median over rounds. A tool whose output is wrong is an error.

Scenarios: analyse (no action run, nothing cached), cold (nothing cached), noop,
edit (one source changed), bigtree (20 new actions that read one large tree).
"""

import argparse
import hashlib
import json
import os
import random
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

SOURCES, HEADERS, GROUP, TREE_READERS = 10, 4, 50, 20
SCENARIOS = ["analyse", "cold", "noop", "edit", "bigtree"]
NAMES = {"ninja": "Ninja", "just": "justbuild"}
Json = Any


def call(kind: str, *positional: Json, **named: Json) -> Json:
    return {"type": kind, **{f"${i}": v for i, v in enumerate(positional, 1)}, **named}


def var(name: str) -> Json:
    return call("var", name=name)


def union_over(field: str, body: Json) -> Json:
    each = call("foreach", var="dep", range=call("FIELD", name=field), body=body)
    return call("disjoint_map_union", each)


def own_files(field: str) -> Json:
    files = union_over(field, call("DEP_ARTIFACTS", dep=var("dep")))
    return call("to_subdir", files, subdir=call("join", call("FIELD", name="name")))


def library_rule() -> Json:
    provided = call("DEP_PROVIDES", dep=var("dep"), provider="headers", default=call("empty_map"))
    obj = call("change_ending", var("path"), ending=".o")
    source = call("singleton_map", key=var("path"), value=var("file"))
    compile_one = call(
        "ACTION",
        inputs=call("disjoint_map_union", [var("headers"), source]),
        outs=[obj],
        cmd=["/bin/cp", var("path"), obj],
    )
    objects = call(
        "foreach_map", var_key="path", var_val="file", range=own_files("srcs"), body=compile_one
    )
    archive = call("join", call("++", [call("FIELD", name="name"), [".a"]]))
    script = call(
        "join", ["/bin/cat ", call("join_cmd", call("keys", var("objects"))), " > ", archive]
    )
    pack = call("ACTION", inputs=var("objects"), outs=[archive], cmd=["/bin/sh", "-c", script])
    bindings = [
        ["headers", call("disjoint_map_union", [own_files("hdrs"), union_over("deps", provided)])],
        ["objects", call("disjoint_map_union", objects)],
    ]
    provides = call("singleton_map", key="headers", value=var("headers"))
    return {
        "string_fields": ["name"],
        "target_fields": ["srcs", "hdrs", "deps"],
        "expression": call(
            "let*", bindings=bindings, body=call("RESULT", artifacts=pack, provides=provides)
        ),
    }


STARLARK = """
Headers = provider(fields = ["files"])

def _library(ctx):
    headers = depset(ctx.files.hdrs, transitive = [d[Headers].files for d in ctx.attr.deps])
    objects = []
    for src in ctx.files.srcs:
        obj = ctx.actions.declare_file(src.basename[:-2] + ".o")
        ctx.actions.run(executable = "/bin/cp", arguments = [src.path, obj.path],
                        inputs = depset([src], transitive = [headers]), outputs = [obj])
        objects.append(obj)
    out = ctx.actions.declare_file(ctx.label.name + ".a")
    ctx.actions.run(executable = "/bin/sh", inputs = objects, outputs = [out], arguments = [
        "-c", "/bin/cat %s > %s" % (" ".join([o.path for o in objects]), out.path)])
    return [DefaultInfo(files = depset([out])), Headers(files = headers)]

library = rule(_library, attrs = {"srcs": attr.label_list(allow_files = True),
                                  "hdrs": attr.label_list(allow_files = True), "deps": attr.label_list()})

def _gather(ctx):
    out = ctx.actions.declare_file("all.out")
    ctx.actions.run(executable = "/bin/sh", inputs = ctx.files.deps, outputs = [out], arguments = [
        "-c", "/bin/cat %s/lib*/lib*.a > %s" % (out.dirname, out.path)])
    return [DefaultInfo(files = depset([out]))]

gather = rule(_gather, attrs = {"deps": attr.label_list()})
"""


def generate(root: Path, libraries: int, seed: int) -> None:
    rng = random.Random(seed)
    names = [f"lib{i:05}" for i in range(libraries)]
    srcs, hdrs = [f"s{i}.c" for i in range(SOURCES)], [f"h{i}.h" for i in range(HEADERS)]
    ninja = ["rule cp\n  command = /bin/cp $in $out", "rule cat\n  command = /bin/cat $in > $out"]
    ninja.append("rule gather\n  command = /bin/cat out/lib*.a > $out")
    for index, name in enumerate(names):
        earlier = names[index - index % GROUP : index]
        deps = sorted(rng.sample(earlier, min(4, len(earlier))))
        folder = root / name
        folder.mkdir(parents=True)
        for file in srcs + hdrs:
            (folder / file).write_text(f"// {name}/{file} {rng.randbytes(200).hex()}\n")
        target = {"type": ["", "library"], "name": [name], "srcs": srcs, "hdrs": hdrs}
        (folder / "TARGETS").write_text(
            json.dumps({name: {**target, "deps": [[d, d] for d in deps]}})
        )
        (folder / "BUILD").write_text(
            f'load("//:rules.bzl", "library")\nlibrary(name = "{name}", srcs = {srcs}, hdrs = {hdrs}, '
            f'deps = {[f"//{d}" for d in deps]}, visibility = ["//visibility:public"])\n'
        )
        visible = [f"{name}/{h}" for h in hdrs] + [f"{d}.hdrs" for d in deps]
        objects = [f"out/{name}/{s[:-2]}.o" for s in srcs]
        ninja.append(f"build {name}.hdrs: phony {' '.join(visible)}")
        ninja += [f"build {o}: cp {name}/{s} | {name}.hdrs" for o, s in zip(objects, srcs)]
        ninja.append(f"build out/{name}.a: cat {' '.join(objects)}")
    ninja.append(f"build out/all.out: gather {' '.join(f'out/{n}.a' for n in names)}")

    for index in range(libraries * 50):
        path = root / "sdk" / f"d{index // 100}" / f"f{index}"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{index}\n")
    targets: Json = {
        "all": {
            "type": "generic",
            "deps": [[n, n] for n in names],
            "outs": ["all.out"],
            "cmds": ["/bin/cat lib*.a > all.out"],
        },
        "bigtree": {
            "type": "generic",
            "deps": [f"read{i}" for i in range(TREE_READERS)],
            "outs": ["all.out"],
            "cmds": ["/bin/cat r* > all.out"],
        },
    }
    for i in range(TREE_READERS):
        targets[f"read{i}"] = {
            "type": "generic",
            "deps": [["TREE", None, "sdk"], "salt"],
            "outs": [f"r{i:02}"],
            "cmds": [f"/bin/cat sdk/d0/f{i} salt > r{i:02}"],
        }
    (root / "salt").write_text("0\n")
    (root / "ROOT").touch()
    (root / "WORKSPACE").touch()
    (root / "RULES").write_text(json.dumps({"library": library_rule()}))
    (root / "TARGETS").write_text(json.dumps(targets))
    (root / "rules.bzl").write_text(STARLARK)
    (root / "BUILD").write_text(
        f'load("//:rules.bzl", "gather")\ngather(name = "all", deps = {[f"//{n}" for n in names]})\n'
    )
    (root / "build.ninja").write_text("\n".join(ninja) + "\n")


@dataclass
class Tool:
    name: str
    program: str
    project: Path
    state: Path

    def bazel(self, *words: str) -> list[str]:
        return [self.program, "--ignore_all_rc_files", f"--output_base={self.state}", *words]

    def command(self, scenario: str) -> list[str] | None:
        jobs = str(len(os.sched_getaffinity(0)))
        if self.name == "ninja":
            return (
                None
                if scenario in ("analyse", "bigtree")
                else [self.program, "--quiet", "-j", jobs]
            )
        if self.name == "bazel":
            offline = ["--noenable_bzlmod", "--experimental_repository_disable_download"]
            build = self.bazel("build", *offline, "--symlink_prefix=bazel/", "-j", jobs, "//:all")
            return {"analyse": [*build, "--nobuild"], "bigtree": None}.get(scenario, build)
        store = ["--local-build-root", str(self.state)]
        if scenario == "analyse":
            return [self.program, "analyse", *store, "all"]
        return [
            self.program,
            "build",
            *store,
            "-J",
            jobs,
            "-P",
            "all.out",
            "bigtree" if scenario == "bigtree" else "all",
        ]

    def forget(self) -> None:
        if self.name == "bazel" and self.state.exists():
            subprocess.run(
                self.bazel("clean", "--expunge"), cwd=self.project, capture_output=True, check=False
            )
            return
        doomed = self.project / "out" if self.name == "ninja" else self.state
        subprocess.run(["chmod", "-R", "u+rwX", doomed], capture_output=True, check=False)
        shutil.rmtree(doomed, ignore_errors=True)

    def run(self, scenario: str) -> tuple[float, float]:
        """Seconds, and peak MiB of the largest process (Bazel's server is not counted)."""
        with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
            start = time.perf_counter()
            child = subprocess.Popen(
                self.command(scenario) or [], cwd=self.project, stdout=out, stderr=err
            )
            _, status, usage = os.wait4(child.pid, 0)
            took = time.perf_counter() - start
            out.seek(0), err.seek(0)
            if status != 0:
                sys.exit(
                    f"{self.name} failed in {scenario}:\n{err.read().decode(errors='replace')[-1500:]}"
                )
            if scenario != "analyse":
                files = {"ninja": "out/all.out", "bazel": "bazel/bin/all.out"}
                got = (
                    (self.project / files[self.name]).read_bytes()
                    if self.name in files
                    else out.read()
                )
                if hashlib.sha256(got.strip()).digest() != expected(self.project, scenario):
                    sys.exit(f"{self.name} built a wrong result in {scenario}")
        return took, usage.ru_maxrss / 1024


def expected(project: Path, scenario: str) -> bytes:
    if scenario == "bigtree":
        parts = [f"{i}\n".encode() + (project / "salt").read_bytes() for i in range(TREE_READERS)]
    else:
        parts = [source.read_bytes() for source in sorted(project.glob("lib*/s*.c"))]
    return hashlib.sha256(b"".join(parts).strip()).digest()


def measure(tools: list[Tool], scenario: str, rounds: int) -> dict[str, tuple[float, float]]:
    tools = [tool for tool in tools if tool.command(scenario)]
    samples: dict[str, list[tuple[float, float]]] = {tool.name: [] for tool in tools}
    if scenario not in ("analyse", "cold"):
        for tool in tools:
            tool.run(scenario), tool.run(scenario)
    for _ in range(rounds):
        for tool in tools:
            if scenario in ("analyse", "cold"):
                tool.forget()
                os.sync()
            if scenario in ("edit", "bigtree"):
                changed = "salt" if scenario == "bigtree" else "lib00000/s0.c"
                (tool.project / changed).write_text(f"{time.time_ns()}\n")
            samples[tool.name].append(tool.run(scenario))
    return {
        n: (statistics.median(t for t, _ in s), max(m for _, m in s)) for n, s in samples.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    programs = ["belljar", "just", "ninja", "bazel"]
    for name in programs:
        parser.add_argument(f"--{name}", metavar="PROGRAM")
    parser.add_argument(
        "--libraries", type=int, default=1000, help="11 actions each (default 1000)"
    )
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--cold-rounds", type=int, help="for the longest scenario, if fewer")
    parser.add_argument("--only", nargs="+", choices=SCENARIOS, default=SCENARIOS)
    parser.add_argument("--generate", type=Path, metavar="DIR", help="only write the project")
    parser.add_argument(
        "--json", type=Path, metavar="FILE", help="also write {scenario: {tool: [s, MiB]}}"
    )
    args = parser.parse_args()
    if args.generate:
        return generate(args.generate, args.libraries, args.seed)

    scratch = Path(tempfile.mkdtemp(prefix="race-"))
    tools = [
        Tool(
            name,
            os.path.abspath(shutil.which(program) or program),
            scratch / name,
            scratch / f"{name}-state",
        )
        for name in programs
        if (program := getattr(args, name))
    ]
    try:
        results = {}
        for tool in tools:
            generate(tool.project, args.libraries, args.seed)
        for scenario in args.only:
            rounds = args.cold_rounds if scenario == "cold" else None
            results[scenario] = measure(tools, scenario, rounds or args.rounds)
            cells = [
                f"{name} {s:.3f} s {mib:.0f} MiB" for name, (s, mib) in results[scenario].items()
            ]
            print(f"{scenario:8} " + " | ".join(cells), flush=True)
        if args.json:
            args.json.write_text(json.dumps(results))
    finally:
        for tool in tools:
            tool.forget()
        subprocess.run(["chmod", "-R", "u+rwX", scratch], capture_output=True, check=False)
        shutil.rmtree(scratch, ignore_errors=True)


if __name__ == "__main__":
    main()
