//! Tests of the library that run actions. This program is its own worker, so it has its own `main`.

mod project;

use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use belljar_driver::{
    AuditSettings, Build, Caches, ErrorKind, Event, Graph, Observer, Plan, Request, Result,
    Settings,
};
use belljar_graph::{Action, Artifact};
use belljar_store::Scheme;
use libtest_mimic::{Arguments, Trial};
use parking_lot::Mutex;

use project::Project;

macro_rules! trials {
    ($($test:ident),* $(,)?) => {
        vec![$(Trial::test(stringify!($test), || Ok($test()))),*]
    };
}

#[allow(clippy::unit_arg, reason = "a test fails by panicking")]
fn main() -> Result {
    let trials = trials![
        the_example_builds_and_audits_the_example_project,
        a_bare_graph_is_built_and_audited,
        a_failure_goes_to_the_log_and_to_the_observer,
        an_audit_names_a_cause_and_refuses_a_build_that_may_hide_actions,
        several_targets_are_installed_only_once_they_are_merged,
        an_exposed_path_can_be_read,
    ];
    belljar_driver::run(|| libtest_mimic::run(&Arguments::from_args(), trials).exit())
}

fn with_script(script: &str) -> Project {
    let targets = serde_json::json!({
        "a": {"type": "generic", "outs": ["a"], "cmds": [script]},
        "b": {"type": "file_gen", "name": "b", "data": "b"},
    });
    Project::new(&[("TARGETS", &targets.to_string())])
}

fn build(project: &Project, settings: &Settings, observer: Arc<dyn Observer>) -> Result<Build> {
    project.with(settings, |it| it.build(&it.analyse(&Request::new(["//:a"]))?, observer))
}

fn the_example_builds_and_audits_the_example_project() {
    let example = env!("CARGO_BIN_EXE_audit-example");
    let roman = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../examples/roman");
    let scratch = tempfile::tempdir().unwrap();
    let [store, out] = ["store", "out"].map(|name| scratch.path().join(name));
    let ran = Command::new(example).args([&roman, &store, &out]).output().unwrap();
    assert!(ran.status.success(), "{ran:?}");
    assert!(String::from_utf8_lossy(&ran.stdout).contains("No flaw found in 3 actions"), "{ran:?}");
    assert_eq!(
        Command::new(out.join("bin/roman")).arg("1984").output().unwrap().stdout,
        b"MCMLXXXIV\n"
    );
}

fn a_bare_graph_is_built_and_audited() {
    let mut graph = Graph::new(Vec::new(), Scheme::Git);
    let action = graph
        .add_action(Action { output_files: vec!["out".into()], ..Action::shell("echo bare >out") });
    let artifacts =
        [("made".to_owned(), graph.add_artifact(Artifact::Output { action, output: 0 }))];
    let plan = Plan::new(Arc::new(graph), artifacts.into(), r#"["bare",{}]"#.into());
    let project = Project::new(&[]);
    let build = project.with(&Settings::default(), |it| it.build(&plan, Arc::new(()))).unwrap();
    let directory = build.install(&project.path("out")).unwrap();
    assert_eq!(std::fs::read(directory.join("made")).unwrap(), b"bare\n");
    assert_eq!(belljar_driver::audit(&build, AuditSettings::default()).unwrap().summary.clean, 1);
}

#[derive(Default)]
struct FailureCounter(Mutex<usize>);

impl Observer for FailureCounter {
    fn observe(&self, _: &Graph, event: &Event) {
        *self.0.lock() += usize::from(matches!(event, Event::Failed(_)));
    }
}

fn a_failure_goes_to_the_log_and_to_the_observer() {
    let (project, failures) = (with_script("exit 7"), Arc::new(FailureCounter::default()));
    let error = build(&project, &Settings::default(), failures.clone()).err().unwrap();
    assert_eq!((error.kind(), *failures.0.lock()), (ErrorKind::Build, 1));
    assert!(project.warnings().contains("an action failed with exit code 7"));
}

fn an_audit_names_a_cause_and_refuses_a_build_that_may_hide_actions() {
    let project = with_script("umask >a");
    let audit = |caches| {
        let build = build(&project, &Settings { caches, ..Settings::default() }, Arc::new(()))?;
        belljar_driver::audit(&build, AuditSettings::default())
    };
    assert_eq!(audit(Caches::ACTIONS).unwrap().findings[0].causes, ["umask"]);
    assert_eq!(audit(Caches::ALL).err().unwrap().kind(), ErrorKind::Request);
}

fn several_targets_are_installed_only_once_they_are_merged() {
    let project = with_script("echo a >a");
    let install = |arrange: fn(Plan) -> Result<Plan>| {
        project.with(&Settings::default().with_jobs(1), |workspace| {
            let plan = arrange(workspace.analyse(&Request::new(["//..."]))?)?;
            workspace.build(&plan, Arc::new(()))?.install(&project.path("out"))
        })
    };
    assert_eq!(install(Ok).unwrap_err().kind(), ErrorKind::Request);
    let directory = install(Plan::merged).unwrap();
    assert!(directory.join("a").is_file() && directory.join("b").is_file());
}

fn an_exposed_path_can_be_read() {
    let tool = tempfile::NamedTempFile::new().unwrap();
    let project = with_script(&format!("cp {} a", tool.path().display()));
    assert!(build(&project, &Settings::default(), Arc::new(())).is_err());
    let built =
        build(&project, &Settings::default().with_exposed(tool.path()), Arc::new(())).unwrap();
    assert_eq!((built.progress().executed, built.has_failed_products()), (1, false));
}
