//! Recognises, in what a failed action printed, a refusal or a convention of the sandbox.
//!
//! The kernel refuses a call without telling us, so the error's text is all that there is to go by.

use belljar_build::Runner;
use belljar_executor::SandboxLevel::{self, Landlock, Off, Strict};

struct Symptom {
    /// The output has one of these texts.
    texts: &'static [&'static str],
    levels: &'static [SandboxLevel],
    /// Whether `--allow-network` rules this cause out.
    is_about_network: bool,
    hint: &'static str,
}

const SYMPTOMS: [Symptom; 6] = [
    Symptom {
        texts: &[
            "Temporary failure in name resolution",
            "Temporary failure resolving",
            "Name or service not known",
            "Could not resolve host",
            "Network is unreachable",
            "UnknownHostException",
            "EAI_AGAIN",
            "ENOTFOUND",
        ],
        levels: &[Strict, Landlock],
        is_about_network: true,
        hint: "an action has no network; make the download a repository, or give `--allow-network`",
    },
    Symptom {
        texts: &["Address family not supported", "EAFNOSUPPORT"],
        levels: &[Landlock],
        is_about_network: false,
        hint: "the landlock sandbox refuses sockets; `--sandbox=strict` gives an action its own",
    },
    Symptom {
        texts: &["Operation not permitted"],
        levels: &[Landlock],
        is_about_network: false,
        hint: "the landlock sandbox refuses System V IPC, which fakeroot uses and `--sandbox=strict` \
               allows, and user namespaces, keyrings and BPF, which need `--sandbox=off`",
    },
    Symptom {
        texts: &["Operation not permitted", "No usable sandbox", "create new namespace"],
        levels: &[Strict],
        is_about_network: false,
        hint: "the sandbox refuses user namespaces, mounts, keyrings, BPF and `perf_event_open`, and \
               `chown` outside fakeroot; `--sandbox=off` does not",
    },
    Symptom {
        texts: &[
            "before 1980",
            "1980-01-01",
            "implausibly old time stamp",
            "timestamp out of range",
        ],
        levels: &[Strict, Landlock, Off],
        is_about_network: false,
        hint: "inputs are dated 1970, which zip and gzip cannot store; \
               the action can set a date first, as with `touch -d 1980-01-02 FILE...`",
    },
    Symptom {
        texts: &["rustup could not choose a version", "pyenv/libexec/pyenv"],
        levels: &[Strict, Landlock],
        is_about_network: false,
        hint: "a version manager's shim needs your home, as rustup's does ~/.rustup; give \
               `--tool NAME` for the program, in place of exposing the shim",
    },
];

/// The action is the `step` of a manifest, if it has such a name.
pub fn hints(runner: &Runner, output: &str, step: Option<&str>) -> impl Iterator<Item = String> {
    let applies = move |symptom: &&Symptom| {
        symptom.levels.contains(&runner.level())
            && !(symptom.is_about_network && runner.settings().network)
            && symptom.texts.iter().any(|text| output.contains(text))
    };
    let hint = move |symptom: &Symptom| match step.filter(|_| symptom.is_about_network) {
        Some(step) => {
            let remedy = unconfined_remedy(step, "download while configuring");
            format!("a step has no network; {remedy}")
        }
        None => symptom.hint.into(),
    };
    let writer = step.filter(|_| output.contains("Read-only file system")).map(|step| {
        let remedy = unconfined_remedy(step, "have the step write into the build directory");
        format!("the source tree is read-only, like the rest of the host; {remedy}")
    });
    writer.into_iter().chain(SYMPTOMS.iter().filter(applies).map(hint))
}

/// Says what to do about a step of a manifest that cannot work in the sandbox.
pub fn unconfined_remedy(step: &str, better: &str) -> String {
    format!(
        "{better}, or run it on the host with `--unconfined {}` (as `ninja`, in BELLJAR_NINJA_OPTIONS)",
        belljar_base::text::quoted(step)
    )
}
