//! Tests of the executor's public interface. When root runs them, they are repeated as `nobody`.

mod attached;
mod confinement;
mod cost;
mod footprints;
mod inputs;
mod landlock;
mod limits;
mod outputs;
mod processes;
mod rig;
mod store;
mod variations;
mod watching;

use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, ExitCode};

use belljar_executor::SandboxLevel;
use libtest_mimic::{Arguments, Failed, Trial};
use rig::Rig;

/// Pairs each test function with its name.
#[macro_export]
macro_rules! tests {
    ($($test:ident),* $(,)?) => { &[$((stringify!($test), $test)),*] };
}

/// Tests that get a new rig, once for each level.
type AtEachLevel = &'static [(&'static str, fn(&Rig))];

/// Tests that set themselves up.
type Standalone = &'static [(&'static str, fn())];

/// These tests show as ignored on a machine without Python.
const NEED_PYTHON: &[&str] = &[
    "a_landlock_action_reaches_no_server_and_no_process",
    "the_network_can_be_allowed",
    "input_directories_can_be_renamed",
    "nothing_is_carried_to_the_next_action",
    "other_processes_are_out_of_reach",
    "reaching_an_exposed_socket_counts_as_reading_it",
    "remove_tree_takes_any_depth_and_mode_and_follows_no_link",
    "servers_are_out_of_reach",
    "signals_never_make_a_rename_fail",
];

fn main() -> ExitCode {
    belljar_executor::serve_if_worker();
    processes::serve_if_victim();
    let arguments = Arguments::from_args();
    if arguments.bench {
        cost::measure(arguments.filter.as_deref().unwrap_or_default());
        return ExitCode::SUCCESS;
    }
    let mut trials = Vec::new();
    let everywhere =
        [inputs::TESTS, limits::TESTS, outputs::TESTS, processes::TESTS, attached::TESTS].concat();
    let confined = [&everywhere, footprints::TESTS, watching::TESTS].concat();
    for (prefix, level, tests) in [
        ("strict", SandboxLevel::Strict, &confined),
        ("landlock", SandboxLevel::Landlock, &confined),
        ("off", SandboxLevel::Off, &everywhere),
    ] {
        for &(name, test) in tests {
            trials.push(trial(format!("{prefix}::{name}"), move || {
                let rig = Rig::new(level);
                test(&rig);
                rig.finish();
            }));
        }
    }
    let standalone = [
        confinement::TESTS,
        inputs::STANDALONE,
        landlock::TESTS,
        variations::TESTS,
        footprints::STANDALONE,
        watching::STANDALONE,
    ];
    for (name, test) in standalone.concat() {
        trials.push(trial(name.into(), test));
    }
    let is_root = rustix::process::geteuid().is_root();
    let private = trial("root_cannot_read_private_files".into(), confinement::private_files);
    trials.push(private.with_ignored_flag(!is_root));
    trials.push(Trial::test("all_as_an_ordinary_user", as_nobody).with_ignored_flag(!is_root));
    libtest_mimic::run(&arguments, trials).exit_code()
}

fn trial(name: String, test: impl FnOnce() + Send + 'static) -> Trial {
    let lacks_python = NEED_PYTHON.iter().any(|test| name.ends_with(test))
        && !Path::new("/usr/bin/python3").exists();
    let run = || {
        // The deepest inputs are walked recursively, and belljar's own threads have at least this.
        let thread = std::thread::Builder::new().stack_size(8 << 20).spawn(test)?;
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        Ok(())
    };
    let kind = if lacks_python { "needs /usr/bin/python3" } else { "" };
    Trial::test(name, run).with_kind(kind).with_ignored_flag(lacks_python)
}

fn as_nobody() -> Result<(), Failed> {
    // The build directory may be out of that user's reach.
    let directory = tempfile::tempdir()?;
    std::fs::set_permissions(&directory, PermissionsExt::from_mode(0o755))?;
    let program = directory.path().join("tests");
    assert!(Command::new("cp").arg(std::env::current_exe()?).arg(&program).status()?.success());
    let output = Command::new(program).uid(65534).gid(65534).current_dir("/").output()?;
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    if output.status.success() { Ok(()) } else { Err(printed.into()) }
}

/// Runs the tests that match `filter` in user and mount namespaces that `script` has prepared.
/// The script starts in an empty directory.
fn in_prepared_namespace(script: &str, filter: &[&str]) {
    let directory = tempfile::tempdir().unwrap();
    let output = Command::new("unshare")
        .args(["--map-root-user", "--mount", "sh", "-ec", &format!("{script}\nexec \"$0\" \"$@\"")])
        .arg(std::env::current_exe().unwrap())
        .args(filter)
        .current_dir(&directory)
        .output()
        .expect("this test needs the program `unshare`");
    belljar_base::fs::remove_tree(directory.path()).unwrap();
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && !printed.contains(" 0 passed"), "{printed}");
}
