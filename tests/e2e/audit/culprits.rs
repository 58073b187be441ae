//! A finding names the process that let the cause in, and the way to the output.

use serde_json::{Value, json};

use super::{audit, causes, finding, project, script};

const FILES: &[(&str, &str)] = &[
    ("logos/a", "1"),
    ("logos/b", "2"),
    ("logos/c", "3"),
    ("dated.c", "const char built[] = __TIME__;\n"),
    ("Makefile", "out: list; cp list out\nlist: ; date > log; find logos -type f > list\n"),
];

fn sources() -> Vec<&'static str> {
    FILES.iter().map(|(path, _)| *path).collect()
}

/// The name of the first culprit's program, and the steps from there to the output.
fn trail(finding: &Value) -> String {
    let culprit = &finding["culprits"][0];
    let program = culprit["command"][0].as_str().unwrap_or("nobody").rsplit('/').next();
    let steps = culprit["through"].as_array().into_iter().flatten();
    let steps = steps.map(|step| step["name"].as_str().unwrap_or("|"));
    let steps = steps.map(|name| if name.starts_with("/tmp/") { "TMP" } else { name });
    Vec::from_iter(program.into_iter().chain(steps)).join(" ")
}

#[test]
fn the_difference_is_followed_back_to_where_it_starts() {
    let cases = [
        ("find logos -type f | cat | gzip -n > out", "find | cat | gzip out"),
        ("x=$(uname -n); echo $x > out", "uname | sh out"),
        ("x=$(uname -n); env echo $x > out", "uname | sh env echo out"),
        ("export X=$(id -un); printenv X > out", "id | sh printenv out"),
        ("t=$(mktemp); date +%s > $t; cp $t out; rm $t", "date TMP cp out"),
        ("mkdir d; uname -r > d/new; mv d e; cat e/new > out", "uname e/new cat out"),
        ("for f in $(find logos -type f); do cat $f >> out; done", "find | sh cat out"),
        ("find logos -type f | while read f; do echo $f; done > out", "find | sh out"),
        ("echo $$ > out", "sh out"),
        // The first to read the clock has no part in the output.
        ("date > log; x=$(date); echo new > new; gzip < new > out", "gzip out"),
        ("TZ=UTC0 cc -c dated.c -o out", "cc1 TMP as out"),
        ("head -c 16 /dev/urandom | od > out", "head | od out"),
    ];
    let targets = cases
        .iter()
        .enumerate()
        .map(|(number, (it, _))| (number.to_string(), script(it, &sources())));
    let (ran, report) = audit(&project(FILES, targets.collect()), &[]);
    let found = (0..cases.len())
        .map(|number| (cases[number].0, trail(finding(&report, &number.to_string()))));
    assert_eq!(
        Vec::from_iter(found),
        cases.map(|(it, trail)| (it, trail.into())),
        "{}",
        ran.stderr
    );
}

#[test]
#[ignore = "needs make"]
fn a_culprit_comes_with_its_arguments_and_its_parents() {
    let project = project(FILES, json!({"list": script("make -s", &sources())}));
    let (ran, report) = audit(&project, &["--html", "page.html"]);
    let deed = "`find logos -type f`, run by `make`, wrote `list`";
    ran.exits(3).logs(deed).logs("through list > `cp` > out");
    assert!(project.read("page.html").contains(deed));
    let [culprit] = &report["findings"][0]["culprits"].as_array().unwrap()[..] else {
        panic!("{report}")
    };
    assert_eq!(culprit["cause"], "directory-order");
    assert_eq!(culprit["command"], json!(["find", "logos", "-type", "f"]));
    assert_eq!(culprit["parents"][1], json!(["make", "-s"]));
}

/// Audits each flawed script and its mended form, which must follow the remedy that was printed.
fn check_remedies(cases: &[(&str, &str, &str)]) {
    let mut targets = json!({});
    for (number, (flawed, _, mended)) in cases.iter().enumerate() {
        targets[format!("flawed {number}")] = script(flawed, &sources());
        targets[format!("mended {number}")] = script(mended, &sources());
    }
    let (_, report) = audit(&project(FILES, targets), &["--vary", "locale"]);
    for (number, (flawed, remedy, mended)) in cases.iter().enumerate() {
        let printed = &finding(&report, &format!("flawed {number}"))["culprits"][0]["remedy"];
        assert!(printed.as_str().is_some_and(|it| it.contains(remedy)), "{flawed}: {printed}");
        assert!(mended.contains(remedy));
        assert_eq!(causes(&report)[format!("mended {number}")], Value::Null, "{mended}");
    }
}

#[test]
fn the_remedy_for_a_culprit_mends_it() {
    check_remedies(&[
        ("find logos > out", "LC_ALL=C sort", "find logos | LC_ALL=C sort > out"),
        ("ls -U logos > out", "LC_ALL=C ls", "LC_ALL=C ls logos > out"),
        ("ls > out", "LC_ALL=C.UTF-8", "LC_ALL=C.UTF-8 ls > out"),
        (
            "date -u +%s > out",
            "date -u -d @$SOURCE_DATE_EPOCH",
            "SOURCE_DATE_EPOCH=1; date -u -d @$SOURCE_DATE_EPOCH +%s > out",
        ),
        ("date -d @0 +%H > out", "date -u", "date -u -d @0 +%H > out"),
        ("echo > new; gzip < new > out", "gzip -n", "echo > new; gzip -n < new > out"),
        (
            "cc --coverage -c -xc /dev/null -o x; head -c 12 x.gcno > out",
            "-frandom-seed=",
            "cc -frandom-seed=x --coverage -c -xc /dev/null -o x; head -c 12 x.gcno > out",
        ),
    ]);
}

#[test]
#[ignore = "needs make, perl and python3"]
fn the_remedy_for_an_interpreter_mends_it() {
    let python = "python3 -c 'print(set(\"abcdefghijklmnop\"))' > out";
    let perl = "perl -e '%h = (a..z); print keys %h' > out";
    let make = |list| format!("echo 'all: ; @echo {list}' | make -f - > out");
    let listing = |list| format!("python3 -c 'import os; print({list})' > out");
    check_remedies(&[
        (&listing("os.listdir()"), "sorted(", &listing("sorted(os.listdir())")),
        (python, "PYTHONHASHSEED=0", &format!("PYTHONHASHSEED=0 {python}")),
        (perl, "PERL_HASH_SEED=0", &format!("PERL_HASH_SEED=0 {perl}")),
        (&make("$(wildcard *)"), "$(sort ", &make("$(sort $(wildcard *))")),
    ]);
}
