//! Runs the manual's recipes on real projects, as they stand there, and beside a plain build.

use std::path::Path;

use crate::project::{BELLJAR, Project, Ran, checkout};
use crate::real_projects::third_party;

/// How much of a plain build's product has to be the same.
#[derive(PartialEq)]
enum Parity {
    Bytes,
    /// The product has the time or the build's path in it, so only the names are.
    Names,
}

fn follow(recipe: &str, archive: &str, parity: Parity) {
    let page = std::fs::read_to_string(checkout().join("docs/command.md")).unwrap();
    let row = page.lines().find_map(|line| line.strip_prefix(&format!("| {recipe} | `")));
    let options = shlex::split(row.unwrap().split('`').next().unwrap()).unwrap();
    let value_of = |option| &options[options.iter().position(|it| it == option).unwrap() + 1];

    let project = Project::new(&[]);
    let archive = third_party().join(archive);
    project.shell(&format!("rm ROOT; tar -xf {} --strip-components=1", archive.display()));
    let run = |program: &str, words: &[&str], options: &[String]| -> Ran {
        let cargo = Path::new(env!("CARGO")).parent().unwrap();
        let mut command = project.command(program);
        command.env("PATH", format!("/usr/bin:/bin:{}", cargo.display())).env("LANG", "C.UTF-8");
        let ran = project.run(command.args(words).args(options));
        assert!(program != BELLJAR || !ran.stderr.contains("the sandbox hides"), "{}", ran.stderr);
        ran
    };
    run(BELLJAR, &["install", "-o", "../out"], &options).succeeds();
    let audited = run(BELLJAR, &["audit", "--quick", "--json", "-"], &options);
    let is_clean = audited.json()["summary"]["clean"] == 1;
    audited.exits(if is_clean { 0 } else { 3 });

    run("sh", &["-ec", value_of("--command")], &[]).succeeds();
    let tell = if parity == Parity::Bytes { "-exec sha256sum {} +" } else { "-print" };
    let list = format!("find {} ! -type d {tell} | sort", value_of("--produces"));
    let plain = project.shell(&list);
    assert!(!plain.is_empty());
    assert_eq!(project.shell(&format!("cd ../out; {list}")), plain);
}

macro_rules! recipes {
    ($($test:ident: $recipe:literal, $archive:literal, $parity:ident;)*) => {$(
        #[test]
        #[ignore = "needs third-party sources and their tools: set THIRD_PARTY"]
        fn $test() {
            follow($recipe, $archive, Parity::$parity);
        }
    )*};
}

recipes! {
    make: "Make", "libtree_3.1.1.orig.tar.gz", Bytes;
    autotools: "Autotools", "stress_1.0.7.orig.tar.gz", Names;
    cmake: "CMake", "libuecc_7.orig.tar.xz", Bytes;
    meson: "Meson", "spice-protocol_0.14.3.orig.tar.xz", Bytes;
    cargo: "Cargo", "strsim-0.11.1.crate", Names;
    wheel: "Python wheel", "six-1.16.0.tar.gz", Names;
    jar: "Jar", "jargs_1.0.0.orig.tar.gz", Names;
    npm: "npm", "semver-7.6.3.tgz", Bytes;
}
