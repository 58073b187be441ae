//! Runs the commands of the README and of the first pages of the manual, as they stand there.

use std::fs;

use serde_json::json;

use super::path_with_belljar;
use crate::project::{Project, checkout};
use crate::real_projects::third_party;

/// What stands for the program under test.
const FROM_SOURCE: &str = "cargo run --release -p belljar --";
/// These take minutes, and `.ci/run` runs them.
const LEFT_TO_CI: [&str; 2] = ["cargo test --workspace", "cargo install --locked"];
/// A local mirror stands in for this address.
const LUA: &str = "https://www.lua.org/ftp/lua-5.4.4.tar.gz";
/// Ends the output of a command, and is followed by its exit code.
const END: char = '\x1e';

struct Step<'a> {
    command: String,
    /// Among the lines that it prints, in this order.
    shown: Vec<&'a str>,
}

/// Each line of an `sh` block, each `$` line of a `console` block, and "`COMMAND` prints `TEXT`".
/// A block that is marked `file=PATH` is written to that file.
fn steps(page: &str) -> Vec<Step<'_>> {
    let (mut steps, mut block) = (Vec::new(), "");
    let mut lines = page.lines();
    while let Some(line) = lines.next() {
        if let Some((_, path)) = line.strip_prefix("```").and_then(|it| it.split_once(" file=")) {
            let content: Vec<_> = lines.by_ref().take_while(|line| *line != "```").collect();
            let command = format!("cat > {path} <<'EOF'\n{}\nEOF", content.join("\n"));
            steps.push(Step { command, shown: Vec::new() });
            continue;
        }
        match (line.strip_prefix("```"), block, line.strip_prefix("$ ")) {
            (Some(language), ..) => block = language,
            _ if matches!(line.trim(), "" | "...") => {}
            (_, "sh", _) => steps.push(Step { command: line.into(), shown: Vec::new() }),
            (_, "console", Some(command)) => {
                steps.push(Step { command: command.into(), shown: Vec::new() })
            }
            (_, "console", None) => steps.last_mut().unwrap().shown.push(line),
            _ => steps.extend(line.split_once("` prints `").and_then(|(before, after)| {
                let shown = vec![after.split_once('`')?.0];
                Some(Step { command: before.rsplit_once('`')?.1.into(), shown })
            })),
        }
    }
    steps
}

/// Runs all in one shell, beside a copy of `examples`, and gives how many commands that were.
/// Each must succeed, unless its comment says `# exits with CODE`.
fn follow(page: &str, is_wanted: fn(&str) -> bool) -> usize {
    let read = |path: &str| fs::read_to_string(checkout().join(path)).unwrap();
    let (page, ci) = (read(page), read(".ci/run"));
    let mut steps = steps(&page);
    steps.retain(|step| is_wanted(&step.command));
    steps.retain(|step| {
        !LEFT_TO_CI.iter().any(|it| step.command.starts_with(it) && ci.contains(it))
    });
    let line = |step: &Step| {
        let command = step.command.replace(FROM_SOURCE, "belljar");
        assert!(!command.contains("cargo "), "nothing runs `{command}`");
        format!("{command}\necho \"{END}$?\"\n")
    };
    let script = format!("exec 2>&1\n{}", steps.iter().map(line).collect::<String>());

    let project = Project::new(&[]);
    project
        .run(project.command("cp").arg("-r").arg(checkout().join("examples")).arg("."))
        .succeeds();
    if page.contains(LUA) {
        let archive = third_party().join("lua5.4_5.4.4.orig.tar.gz").canonicalize().unwrap();
        let mirrors = json!({"local mirrors": {LUA: [format!("file://{}", archive.display())]}});
        project.write(project.home().join(".just-local.json"), mirrors.to_string());
    }
    let mut shell = project.command("bash");
    let printed = project.run(shell.env("PATH", path_with_belljar()).args(["-c", &script])).stdout;
    let mut rest = printed.as_str();
    for Step { command, shown } in &steps {
        let (output, code);
        (output, rest) = rest.split_once(END).unwrap();
        (code, rest) = rest.split_once('\n').unwrap();
        let expected = command.split_once("# exits with ").map_or("0", |(_, code)| code);
        assert_eq!(code, expected, "`{command}` printed:\n{output}");
        let mut lines = output.lines();
        for line in shown {
            assert!(
                lines.any(|it| it == *line),
                "{line:?} is not in what `{command}` printed:\n{output}"
            );
        }
    }
    steps.len()
}

#[test]
fn the_readmes_commands_work() {
    assert!(follow("README.md", |command| !command.contains("make")) >= 2);
}

#[test]
#[ignore = "needs make and CMake"]
fn ordinary_projects_are_audited_and_built_as_shown() {
    assert!(follow("README.md", |_| true) >= 4);
    assert_eq!(follow("docs/audit.md", |_| true), 2);
}

#[test]
#[ignore = "needs g++, make and third-party sources: set THIRD_PARTY"]
fn getting_started_goes_as_it_says() {
    assert!(follow("docs/getting-started.md", |_| true) >= 20);
}
