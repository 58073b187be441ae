//! After any edit, the build directory has what the steps give when a shell runs them afresh.

use std::fs;

use fastrand::Rng;

use super::{RUN, project};
use crate::project::Project;

const STEPS: usize = 6;
const SOURCES: [&str; 4] = ["../s0", "../s1", "../d/s2", "plain"];

#[derive(Default)]
struct Step {
    /// Each of these shell commands prints something.
    probes: Vec<String>,
    /// These earlier steps are read, each through an edge of this kind, or through none.
    needs: Vec<(usize, &'static str)>,
    has_side_output: bool,
}

impl Step {
    fn random(position: usize, random: &mut Rng) -> Self {
        let probe = |random: &mut Rng| {
            let source = SOURCES[random.usize(..SOURCES.len())];
            match random.u8(..4) {
                0 => format!("test -e {source} && echo there"),
                1 => format!("wc -c < {source}"),
                2 => "ls ../d".into(),
                _ => format!("cat {source}"),
            }
        };
        let probes = (0..random.usize(1..3)).map(|_| probe(random)).collect();
        let need = |step| {
            let kind = ["explicit", "|", "||", "none"].get(random.usize(..10))?;
            Some((step, *kind))
        };
        let needs = (0..position).filter_map(need).collect();
        Self { probes, needs, has_side_output: random.bool() }
    }

    fn command(&self, position: usize) -> String {
        let reads = self.needs.iter().map(|(step, _)| format!("cksum < o/{step}"));
        let all: Vec<_> = self.probes.iter().cloned().chain(reads).collect();
        let side = self.has_side_output.then(|| format!("; cp o/{position} o/{position}.side"));
        format!("({}; true) > o/{position} 2>/dev/null{}", all.join("; "), side.unwrap_or_default())
    }

    fn statement(&self, position: usize) -> String {
        let inputs = |kind| -> String {
            let needs = self.needs.iter().filter(|need| need.1 == kind);
            needs.map(|(step, _)| format!(" o/{step}")).collect()
        };
        let [explicit, implicit, order] = ["explicit", "|", "||"].map(inputs);
        let command = self.command(position);
        format!("build o/{position}: run{explicit} |{implicit} ||{order}\n  cmd = {command}\n")
    }
}

fn edit(project: &Project, steps: &mut [Step], random: &mut Rng) {
    let (step, source) =
        (random.usize(..STEPS), format!("b/{}", SOURCES[random.usize(..SOURCES.len())]));
    let output = project.path(format!("b/o/{step}"));
    match random.u8(..8) {
        0 | 1 => steps[step] = Step::random(step, random),
        2 => _ = fs::remove_file(project.path(source)),
        3 => _ = fs::remove_file(output.with_extension(["", "side"][random.usize(..2)])),
        4 => _ = fs::write(output, "edited"),
        _ => project.write(source, ["a", "b", "long"][random.usize(..3)]),
    }
}

fn check(seed: u64, edits: usize) {
    let random = &mut Rng::with_seed(seed);
    let project = project("", &[("d/kept", "")]);
    let mut steps: Vec<_> = (0..STEPS).map(|position| Step::random(position, random)).collect();
    for round in 0..edits {
        edit(&project, &mut steps, random);
        let statements: String = (0..STEPS).map(|it| steps[it].statement(it)).collect();
        project.write("b/build.ninja", format!("{RUN}{statements}"));
        project.ninja(&["-j2"]).succeeds();
        let commands: Vec<_> = (0..STEPS).map(|it| steps[it].command(it)).collect();
        let compare = format!(
            "rm -rf c; mkdir -p c/o; cp b/plain c 2>/dev/null || true; (set +e; cd c; {}); diff -r b/o c/o || true",
            commands.join("; ")
        );
        assert_eq!(project.shell(&compare), "", "seed {seed}, edit {round}:\n{statements}");
    }
}

/// `EDITS_THOROUGH=1` makes a thousand edits.
#[test]
fn random_edits_give_a_clean_build() {
    let seeds = if std::env::var_os("EDITS_THOROUGH").is_some() { 25 } else { 1 };
    for seed in 0..seeds {
        check(seed, 40);
    }
}
