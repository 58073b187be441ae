//! What a request means, and which kind of error it gets.

use belljar_driver::{ErrorKind, Request, Settings};

use crate::project::Project;

const NAMED: &str = r#"{"named": {"type": "file_gen", "arguments_config": ["NAME"],
    "name": {"type": "var", "name": "NAME", "default": "usual"}}}"#;

fn artifacts(
    project: &Project,
    directory: &str,
    request: &Request,
) -> Result<Vec<String>, ErrorKind> {
    let plan = project.with_in(directory, &Settings::default(), |it| it.analyse(request)?.merged());
    plan.map(|plan| plan.artifacts.into_keys().collect()).map_err(|error| error.kind())
}

#[test]
fn a_label_is_relative_to_the_directory_that_the_workspace_was_opened_in() {
    let project = Project::new(&[("TARGETS", "{}"), ("lib/TARGETS", NAMED), ("lib/deep/file", "")]);
    let request = Request::new([":named"]);
    assert_eq!(artifacts(&project, "lib/deep", &request).unwrap(), ["usual"]);
    assert_eq!(artifacts(&project, "", &request), Err(ErrorKind::Analysis));
}

#[test]
fn a_configuration_is_a_json_object() {
    let project = Project::new(&[("TARGETS", NAMED)]);
    let configured = |text| Request::new(["//:named"]).with_configuration(text);
    assert_eq!(
        artifacts(&project, "", &configured(r#"{"NAME": "own"}"#).unwrap()).unwrap(),
        ["own"]
    );
    for text in ["[]", "{"] {
        assert_eq!(configured(text).err().unwrap().kind(), ErrorKind::Input);
    }
}

#[test]
fn the_repositories_of_the_workspace_are_set_up() {
    let repos = |kind| {
        format!(
            r#"{{"main": "main", "repositories": {{
                "main": {{"repository": {{"type": "file", "path": "."}}, "bindings": {{"lib": "lib"}}}},
                "lib": {{"repository": {{"type": "{kind}", "path": "lib"}}}}}}}}"#
        )
    };
    let project = Project::new(&[("etc/repos.json", &repos("file")), ("lib/TARGETS", NAMED)]);
    let request = Request::new(["@lib//:named"]);
    assert_eq!(artifacts(&project, "", &request).unwrap(), ["usual"]);
    project.write("etc/repos.json", repos("unheard of"));
    assert_eq!(artifacts(&project, "", &request), Err(ErrorKind::SetUp));
}

#[test]
fn targets_that_would_collide_cannot_be_merged() {
    let other = r#"{"other": {"type": "file_gen", "name": "usual", "data": "other"}}"#;
    let project = Project::new(&[("TARGETS", NAMED), ("lib/TARGETS", other)]);
    assert_eq!(artifacts(&project, "", &Request::new(["//..."])), Err(ErrorKind::Analysis));
}

#[test]
fn a_directory_that_is_missing_is_the_callers_mistake() {
    assert_eq!(
        artifacts(&Project::new(&[]), "missing", &Request::new([""])),
        Err(ErrorKind::Input)
    );
}
