//! `--sbom`.

use std::collections::BTreeSet;

use expect_test::expect;
use serde_json::{Value, json};

use crate::project::{Project, Ran, checkers};

const SBOM: &str = "../sbom.json";

fn measure(project: &Project, arguments: &[&str]) -> (Ran, Value) {
    let ran = project.belljar(&[&["build", "--sbom", SBOM], arguments].concat()).succeeds();
    (ran, project.read_json(SBOM))
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// Returns a line for each component whose name passes, and an indented one for each of its files.
fn outline(sbom: &Value, passes: impl Fn(&str) -> bool) -> String {
    let line = |indent: &str, component: &Value| {
        let name = component.get("purl").unwrap_or(&component["name"]).as_str().unwrap();
        let remarks = items(&component["properties"]).filter(|it| it["name"] != "belljar:system");
        let remarks = remarks.map(|it| format!(" {}={}", it["name"], it["value"]));
        format!(
            "{indent}{name}{}\n",
            remarks.collect::<String>().replace('"', "").replace("belljar:", "")
        )
    };
    let chosen = items(&sbom["components"]).filter(|it| passes(it["name"].as_str().unwrap()));
    let lines = chosen.flat_map(|it| {
        [line("", it)].into_iter().chain(items(&it["components"]).map(|file| line("  ", file)))
    });
    lines.collect()
}

/// Makes `../root` of some of the host's programs, and runs `more` in its top.
fn make_root(project: &Project, programs: &str, more: &str) {
    project.shell(&format!(
        "mkdir -p ../root/etc; cd ../root; programs='/bin/sh /usr/bin/env /bin/cat {programs}'
         cp -L --parents $programs $(ldd $programs | grep -o '\\s/[^ ]*' | sort -u) .
         {more}"
    ));
}

fn is_made_by_the_test(name: &str) -> bool {
    !["/lib", "/usr/lib", "/bin", "/usr/bin"].iter().any(|it| name.starts_with(it))
}

/// Returns a project with a root file system of dpkg's, and the arguments that build it.
fn on_dpkg() -> (Project, [&'static str; 3]) {
    let project = Project::new(&[]);
    let status = [
        ("tool", "1:2.0+x-1", "Source: tools (2.0-1)\n"),
        ("default-tool", "2", ""),
        ("libdata", "3", "Multi-Arch: same\n"),
        ("wrapper", "4", ""),
        ("idle", "5", ""),
    ];
    let paragraph = |(name, version, more)| {
        format!(
            "Package: {name}\nStatus: install ok installed\nArchitecture: amd64\n{more}\
             Version: {version}\nDescription: a package\n Version: 0\n\n"
        )
    };
    project.write("../root/var/lib/dpkg/status", status.map(paragraph).concat());
    make_root(
        &project,
        "",
        "printf 'ID=ubuntu\\nVERSION_ID=\"24.04\"\\n' >release; ln -s /release etc/os-release
         mkdir -p opt/real etc/alternatives var/lib/dpkg/info; ln -s /opt/real merged
         (cd opt/real; echo 1 | tee tool-2 data changed edit edit.real idle local >/dev/null
          ln -s tool-2 tool; ln -s idle idle-link; ln -s /etc/alternatives/any any)
         ln -s /merged/tool etc/alternatives/any; echo image >etc/passwd
         one=$(echo 1 | md5sum | cut -c-32); two=$(echo 2 | md5sum | cut -c-32); cd var/lib/dpkg
         printf '%s\\n' /merged/edit /merged/edit.real wrapper >diversions; cd info
         printf '%s\\n' /. /merged /merged/tool-2 /merged/edit >tool.list
         echo /opt/real/tool >default-tool.list; echo /merged/edit >wrapper.list
         printf '%s\\n' /opt/real/data /opt/real/changed >libdata:amd64.list
         printf '%s  opt/real/%s\\n' $one data $two changed >libdata:amd64.md5sums
         printf '%s\\n' /merged /opt/real/idle /opt/real/idle-link /etc/passwd >idle.list",
    );
    let script = "cd /merged; test -e idle-link; \
        cat any data changed edit edit.real local /etc/passwd >/action/source/out";
    (project, ["--rootfs=../root", "--command", script])
}

#[test]
fn packages_are_found_through_links_and_diversions_and_a_cache_hit_gives_the_same() {
    let (project, arguments) = on_dpkg();
    let (ran, sbom) = measure(&project, &arguments);
    ran.logs("The SBOM has 4 packages, and ").logs("(/opt/real/changed) whose package had other");
    expect![[r#"
        root file system
        ubuntu
        pkg:deb/ubuntu/default-tool@2?arch=amd64&distro=ubuntu-24.04
          /opt/real/tool linkTarget=tool-2
        pkg:deb/ubuntu/libdata@3?arch=amd64&distro=ubuntu-24.04
          /opt/real/changed modified=true
          /opt/real/data
        pkg:deb/ubuntu/tool@1:2.0%2Bx-1?arch=amd64&distro=ubuntu-24.04&upstream=tools%402.0-1
          /opt/real/edit.real
          /opt/real/tool-2
        pkg:deb/ubuntu/wrapper@4?arch=amd64&distro=ubuntu-24.04
          /opt/real/edit
        /etc/alternatives/any owner=none linkTarget=/merged/tool
        /opt/real/any owner=none linkTarget=/etc/alternatives/any
        /opt/real/local owner=none
    "#]]
    .assert_eq(&outline(&sbom, is_made_by_the_test));
    let local = items(&sbom["components"]).find(|it| it["name"] == "/opt/real/local").unwrap();
    assert_eq!(local["hashes"][0]["content"], project.shell("echo 1 | sha256sum | cut -c-64"));
    assert_eq!(sbom.get("compositions"), None);
    assert_eq!(sbom["metadata"]["component"]["name"], project.shell("basename \"$PWD\""));

    project.shell("rm -r ../home/.cache/belljar/belljar-store/unpacked");
    let (ran, again) = measure(&project, &arguments);
    ran.logs("1 cache hits");
    assert_eq!(again, sbom);
}

#[test]
fn a_manifest_has_the_same_packages_as_a_command_and_its_sources_are_none() {
    let (project, arguments) = on_dpkg();
    let (_, of_command) = measure(&project, &arguments);
    let script = arguments[2].replace(
        ">/action/source/out",
        &format!("{} >$$OLDPWD/out", project.path("ROOT").display()),
    );
    project.write("b/build.ninja", format!("rule r\n  command = {script}\nbuild out: r ../ROOT\n"));
    let (_, of_manifest) = measure(&project, &[arguments[0], "--ninja", "b"]);
    assert_eq!(of_manifest["components"], of_command["components"]);
    assert_eq!(of_manifest["metadata"]["component"]["components"][0]["name"], "out");
}

#[test]
fn what_cannot_be_measured_is_marked_as_incomplete() {
    let (project, arguments) = on_dpkg();
    project.shell("rm ../root/var/lib/dpkg/status");
    let unconfined = ["--sandbox=off", "--command", ": >out"];
    for (arguments, reason) in
        [(arguments, "no database of dpkg or rpm"), (unconfined, "no sandbox")]
    {
        let (ran, sbom) = measure(&project, &arguments);
        ran.logs("marked as incomplete").logs(reason);
        assert_eq!(sbom["compositions"][0]["aggregate"], "incomplete");
    }
}

/// Returns a project that uses an archive, a commit and a directory, and pins more than it uses.
fn with_repositories() -> Project {
    let targets = r#"{"all": {"type": "generic", "out_dirs": ["d"], "cmds": ["mkdir -p d; cat a b c >d/all"],
        "deps": [["@", "packed", "", "a"], ["@", "cloned", "", "b"], ["@", "near", "", "c"]]}}"#;
    let project = Project::with_targets(targets);
    project.shell(
        "cd ..; for it in packed/a unused/a cloned/b near/c; do
           mkdir ${it%/*}; echo $it >$it; echo {} >${it%/*}/TARGETS; done
         tar -C packed -cf packed.tar .; tar -C unused -cf unused.tar .
         cd cloned; git init -qb main; git add .; git commit -qm first",
    );
    let archive = |name: &str| {
        json!({"repository": {
            "type": "archive",
            "fetch": format!("file://{}/{name}.tar", project.top().display()),
            "content": project.shell(&format!("git hash-object ../{name}.tar")),
            "sha256": project.shell(&format!("sha256sum ../{name}.tar | cut -c-64")),
        }})
    };
    let commit = project.shell("git -C ../cloned rev-parse HEAD");
    let bindings = ["packed", "cloned", "near", "unused"].map(|it| (it, it));
    let repositories = json!({
        "main": {"repository": {"type": "file", "path": "."}, "bindings": Value::from_iter(bindings)},
        "packed": archive("packed"),
        "unused": archive("unused"),
        "cloned": {"repository": {"type": "git", "repository": "./../cloned", "branch": "main", "commit": commit}},
        "near": {"repository": {"type": "file", "path": "../near"}},
    });
    project.write("repos.json", json!({"main": "main", "repositories": repositories}).to_string());
    project
}

#[test]
fn it_has_the_products_and_the_repositories_that_were_used() {
    let project = with_repositories();
    let (_, sbom) = measure(&project, &[]);
    assert_eq!(sbom["metadata"]["component"]["name"], "all");
    let product = &sbom["metadata"]["component"]["components"][0];
    let hash = project.shell("printf 'packed/a\\ncloned/b\\nnear/c\\n' | sha256sum | cut -c-64");
    assert_eq!(
        (&product["name"], &product["hashes"][0]["content"]),
        (&json!("d/all"), &json!(hash))
    );

    let is_repository = |it: &&Value| it["bom-ref"].as_str().unwrap().starts_with("repository:");
    let found: Vec<_> = items(&sbom["components"]).filter(is_repository).collect();
    let [cloned, near, packed] = found[..] else { panic!("{found:#?}") };
    let commit = project.shell("git -C ../cloned rev-parse HEAD");
    let url = format!("pkg:generic/cloned@{commit}?vcs_url=git%2B.%2F..%2Fcloned%40{commit}");
    assert_eq!(cloned["purl"], url);
    assert_eq!(
        cloned["properties"][0]["value"],
        project.shell("git -C ../cloned rev-parse HEAD^{tree}")
    );
    assert_eq!(near["properties"], json!([{"name": "belljar:pinned", "value": "false"}]));
    let pin = &project.read_json("repos.json")["repositories"]["packed"]["repository"];
    assert_eq!(packed["externalReferences"][0]["url"], pin["fetch"]);
    assert_eq!(packed["externalReferences"][0]["hashes"][0]["content"], pin["sha256"]);
}

#[test]
#[ignore = "needs a host with dpkg"]
fn dpkg_agrees_on_who_owns_each_file_of_a_compile() {
    let project = Project::new(&[("a.c", "#include <stdio.h>\nint main() { puts(\"\"); }")]);
    let (_, sbom) = measure(&project, &["--command", "cc a.c"]);
    // dpkg knows a file only by the spelling of its package, which may lack `/usr`.
    let owners = |file: &Value| -> BTreeSet<String> {
        let path = file["name"].as_str().unwrap();
        let spellings = [path, path.strip_prefix("/usr").unwrap_or(path)];
        let found = project.run(project.command("dpkg-query").arg("-S").args(spellings)).stdout;
        let lines = found.lines().filter(|line| !line.starts_with("diversion"));
        lines.map(|line| line.split(':').next().unwrap().to_owned()).collect()
    };
    let mut packages = BTreeSet::new();
    for component in items(&sbom["components"]) {
        let name = component["name"].as_str().unwrap();
        if component["type"] == "file" {
            assert_eq!(owners(component), [].into(), "{name}");
        } else if component["type"] == "library" {
            let version =
                project.shell(&format!("dpkg-query -Wf '${{Version}}\\n' {name} | head -1"));
            assert_eq!(component["version"], version);
            assert!(owners(&component["components"][0]).contains(name), "{component}");
            packages.insert(name);
        }
    }
    assert!(packages.is_superset(&["gcc", "libc6", "libc6-dev"].into()), "{packages:?}");
    assert!(!packages.contains("git"));
}

/// Returns a project whose root file system has packages that the real rpm has built and installed.
fn on_rpm() -> (Project, [&'static str; 3]) {
    let spec = "Name: tool\nEpoch: 2\nVersion: 1.0\nRelease: 3.fc40\nLicense: MIT\nSummary: s\nBuildArch: noarch\n\
        %description\n%package idle\nSummary: s\n%description idle\n\
        %install\nmkdir -p %buildroot/merged; cd %buildroot/merged; echo 1 | tee data changed settings idle\n\
        %files\n/merged/data\n/merged/changed\n%config /merged/settings\n%files idle\n/merged/idle\n";
    let project = Project::new(&[("../tool.spec", spec)]);
    make_root(
        &project,
        "/usr/bin/rpm /bin/cp",
        "cp -r --parents /usr/lib/rpm/rpmrc /usr/lib/rpm/macros .
         printf 'ID=fedora\\nVERSION_ID=40\\n' >etc/os-release
         rpmbuild --quiet -bb --define \"_topdir $PWD/../built\" ../tool.spec
         rpm --root $PWD --dbpath /usr/lib/sysimage/rpm -i --nodeps ../built/RPMS/noarch/*
         mkdir opt; mv merged opt/real; ln -s opt/real merged
         echo 2 | tee merged/changed merged/settings merged/local",
    );
    let script = "cd /merged; cat data changed settings local >/action/source/out";
    (project, ["--rootfs=../root", "--command", script])
}

#[test]
#[ignore = "needs rpm, and root"]
fn an_image_is_asked_with_its_own_rpm() {
    let (project, arguments) = on_rpm();
    let (_, sbom) = measure(&project, &arguments);
    expect![[r#"
        root file system
        fedora
        pkg:rpm/fedora/tool@1.0-3.fc40?arch=noarch&distro=fedora-40&epoch=2&upstream=tool-1.0-3.fc40.src.rpm
          /opt/real/changed modified=true
          /opt/real/data
          /opt/real/settings
        /opt/real/local owner=none
    "#]]
    .assert_eq(&outline(&sbom, is_made_by_the_test));
    project.shell("rm ../root/usr/bin/rpm");
    measure(&project, &arguments)
        .0
        .logs("incomplete")
        .logs("cannot ask the root file system's rpm");
}

#[test]
#[ignore = "needs rpm, root and CycloneDX's library: set CHECKERS to what .ci/install-checkers prints"]
fn the_validator_of_cyclonedx_accepts_it() {
    const VALIDATE: &str = "
import json, sys
from cyclonedx.model.bom import Bom
from cyclonedx.schema import SchemaVersion
from cyclonedx.validation.json import JsonStrictValidator
text = open(sys.argv[1]).read()
error = JsonStrictValidator(SchemaVersion.V1_6).validate_str(text)
assert error is None, error
bom = Bom.from_json(json.loads(text))
bom.validate()
for each in bom.components:
    assert not each.purl or (each.purl.name, each.purl.version) == (each.name, each.version)";
    let validate = |project: &Project| {
        project
            .run(project.command(checkers().join("python/bin/python")).args(["-c", VALIDATE, SBOM]))
    };
    for (project, arguments) in [on_dpkg(), on_rpm()] {
        measure(&project, &arguments);
        validate(&project).succeeds();
    }
    let project = with_repositories();
    for level in ["--sandbox=strict", "--sandbox=off"] {
        measure(&project, &[level]);
        validate(&project).succeeds();
    }
    project.write(SBOM, project.read(SBOM).replace("SHA-256", "SHA256"));
    validate(&project).exits(1).logs("SHA256");
}
