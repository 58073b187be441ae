//! A real C project, under justbuild's own rules.

use serde_json::{Value, json};

use super::{audit, unapplied};
use crate::real_projects::lua;

#[test]
#[ignore = "needs justbuild and third-party sources: set PEERS and THIRD_PARTY"]
fn lua_audits_clean_until_flaws_are_planted() {
    let project = lua();
    let (ran, report) = audit(&project, &["-C", "config.json"]);
    ran.succeeds().logs("No flaw found in 37 actions");
    assert!(unapplied(&report).is_empty(), "{report}");
    audit(&project, &["-C", "config.json", "test"]).0.succeeds();

    project.shell(r#"echo 'const char lua_built[] = "built on " __DATE__;' >> src/lzio.c"#);
    let mut targets = project.read_json("src/TARGETS");
    targets["lua"]["private-cflags"] = json!(["-g"]);
    project.write("src/TARGETS", targets.to_string());
    let (ran, report) = audit(&project, &["-C", "config.json"]);
    let findings = report["findings"].as_array().unwrap();
    let named: Vec<Value> =
        findings.iter().map(|it| json!([it["outputs"], it["causes"]])).collect();
    let expected =
        [json!([["work/lzio.o"], ["clock", "timezone"]]), json!([["work/lua.o"], ["build-path"]])];
    assert_eq!(named, expected);
    ran.exits(3)
        .logs("section .rodata > symbol lua_built")
        .logs("+built on ")
        .logs("section .debug_line_str")
        .logs("/varied");
    let artifacts = |finding: &Value| -> Vec<String> {
        let routes = finding["routes"].as_array().unwrap().iter();
        routes.map(|route| route["artifact"].as_str().unwrap().to_owned()).collect()
    };
    assert_eq!(artifacts(&findings[0]).len(), 3);
    assert_eq!(artifacts(&findings[1]), ["bin/lua"]);
}
