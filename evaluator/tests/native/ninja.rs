//! Ninja's files. What is expected here is what Ninja 1.11.1 does with the same text.

use belljar_evaluator::host::{Description, Diagnostic};
use belljar_evaluator::ninja::{Limits, Manifest, parse_depfile, parse_dyndep, parse_manifest};
use expect_test::expect;

const ECHO: &str = "rule r\n  command = echo $x $y $in $out\n";
const SMALL: Limits = Limits { value_bytes: 1 << 20, total_bytes: 2 << 20, files: 100, depth: 8 };

/// Each file is named by its position.
fn reader(files: &[impl AsRef<[u8]>]) -> impl Fn(&str) -> Result<Description, String> {
    |path| {
        let id = path.parse::<u32>().ok().filter(|id| (*id as usize) < files.len());
        let id = id.ok_or(format!("there is no {path}"))?;
        Ok(Description { id, content: files[id as usize].as_ref().into() })
    }
}

fn parse(files: &[&str]) -> Manifest {
    parse_manifest("0", &reader(files), SMALL).unwrap()
}

fn commands(files: &[&str]) -> Vec<String> {
    parse(files).steps.into_iter().map(|step| step.command).collect()
}

fn show(error: Diagnostic, files: &[&str]) -> String {
    let marked = error.labels.iter().map(|label| {
        let (text, span) = (files[label.span.file as usize], label.span);
        let line = text[..span.start as usize].matches('\n').count() + 1;
        format!(" [{line}: {:?}]", &text[span.start as usize..span.end as usize])
    });
    let help = error.help.iter().map(|help| format!(" ({help})"));
    format!("{}{}\n", error.message, marked.chain(help).collect::<String>())
}

fn mistake(files: &[&str]) -> String {
    show(parse_manifest("0", &reader(files), SMALL).unwrap_err(), files)
}

#[test]
fn variables_are_expanded_when_ninja_expands_them() {
    for (text, expected) in [
        ("x = 1\nbuild a: r\nx = 2\n", "echo 2   a"),
        ("x = 1\ny = $x\nx = 2\nbuild a: r\n", "echo 2 1  a"),
        ("x = 0\nbuild a$x: r b$y\n  x = 1\n  y = $x\n", "echo 1 0 b0 a1"),
        ("x = 1\nbuild a: r\n  x =\n", "echo    a"),
        ("build a: r\n  command = $in own\n", " own"),
        ("x.y = 1\ny = 2\nx = $y.y ${x.y}\nbuild a: r\n", "echo 2.y 1 2  a"),
    ] {
        assert_eq!(commands(&[&format!("{ECHO}{text}")]), [expected], "{text}");
    }
}

#[test]
fn escapes_and_paths() {
    for (text, expected) in [
        ("x = a$\n   b $\n  # c|d:$$$ $:\nbuild a: r\n", "echo ab # c|d:$ :   a"),
        ("build a b/../c//d ./e ../f /g/./h: r\n", "echo    a c/d e ../f /g/h"),
        ("build 'f g+h,i j$ k l$:m: r\n", r"echo    ''\''f' 'g+h,i' 'j k' 'l:m'"),
        ("build a|b: $\n r $\r\n c|d||e|@f\r\n # c\n#c\n x = 1\r\n  \n", "echo 1  c a"),
    ] {
        assert_eq!(commands(&[&format!("{ECHO}{text}")]), [expected], "{text}");
    }
}

#[test]
fn a_subninja_has_a_scope_and_an_include_has_none() {
    let top = format!("{ECHO}x = top\nsubninja 1\nbuild a: r\nn = 2\ninclude $n\n");
    let files = [&top, "x = sub\nbuild b: r\nrule r\n command = own\nbuild c: r\n", "y = inc\n"];
    assert_eq!(commands(&files), ["echo sub inc  b", "own", "echo top inc  a"]);
}

#[test]
fn a_step_has_all_that_its_rule_says() {
    let manifest = parse(&["builddir = out\npool p\n depth = 2\n\
        rule r\n command = cc @$rspfile $out\n description = CC $out\n depfile = $out.d\n \
        deps = gcc\n rspfile = $out.rsp\n rspfile_content = $in_newline\n pool = p\n restat = 1\n\
        build a$ b | c: r d e$ f | g || h |@ i\n dyndep = ./h\n generator = 1\n\
        build i: r\n pool =\nbuild j: phony j\ndefault i\ndefault c\n"]);
    let step = &manifest.steps[0];
    let paths = |nodes: &Vec<u32>| {
        nodes.iter().map(|it| &*manifest.paths[*it as usize]).collect::<Vec<_>>().join(",")
    };
    let inputs = [&step.explicit_inputs, &step.implicit_inputs, &step.order_only_inputs];
    assert_eq!(inputs.map(paths), ["d,e f", "g", "h"]);
    let others = [&step.outputs, &step.validations, &Vec::from_iter(step.dyndep)];
    assert_eq!(others.map(paths), ["a b,c", "i", "h"]);
    assert_eq!(
        [&step.command, &step.depfile, &step.response_file, &step.response_content],
        ["cc @'a b'.rsp 'a b'", "a b.d", "a b.rsp", "d\n'e f'"]
    );
    assert!(step.has_deps && step.is_generator && !manifest.steps[1].is_generator);
    assert_eq!((step.pool, manifest.steps[1].pool, manifest.pools[1].depth), (Some(1), None, 2));
    assert_eq!((&*paths(&manifest.defaults), &*manifest.log_directory), ("i,c", "out"));
    assert_eq!(manifest.rules[1].description, "CC ${out}");
    assert_eq!((manifest.steps[2].explicit_inputs.len(), manifest.warnings.len()), (0, 1));
}

#[test]
fn each_mistake_has_its_place() {
    let mistakes = [
        "build a: r\nbuild b ./a: r\n",
        "rule r\n command = x\n",
        "rule s\n comand = x\n",
        "rule s\n\tcommand = x\n",
        "rule s\n description = x\n",
        "rule s\n command = x\n rspfile = y\n",
        "rule s\n command = $description\n description = $command\nbuild a: s\n",
        "\n x = 1\n",
        "build a: phoni\n",
        "build a r\n",
        "build : r\n",
        "build $x: r\n",
        "build a: r || b | c\n",
        "build a: r",
        "build a: r\n pool = consol\n",
        "build a: r\n dyndep = b\n",
        "build a: r\n deps = clang\n",
        "x = 5$%\n",
        "x = ${y\n",
        "x = \0\n",
        "buidl a: r\n",
        "pool p\n",
        "pool p\n depth = -1\n",
        "pool console\n",
        "build all: r\ndefault al\n",
        "include 7\n",
        "subninja 0\n",
        "ninja_required_version = 1.12\n",
    ];
    let shown: String = mistakes.iter().map(|it| mistake(&[&format!("{ECHO}{it}")])).collect();
    expect![[r#"
        multiple rules generate a [4: "./a"] [3: "a"]
        duplicate rule 'r' [3: "r"] [1: "r"]
        unexpected variable 'comand' [4: "comand"] (did you mean 'command'?)
        expected spaces, got a tab [4: "\t"]
        expected 'command =' line [3: "s"]
        rspfile and rspfile_content need to be both specified [3: "s"]
        cycle in rule variables: command -> description -> command [4: "$description"]
        unexpected indent [4: " "] (a blank line ends the variables of a rule, a pool or a build statement)
        unknown build rule 'phoni' [3: "phoni"] (did you mean 'phony'?)
        expected ':', got the end of the line [3: "\n"]
        expected a path, got ':' [3: ":"]
        empty path [3: "$x"]
        expected the end of the line, got '|' [3: "|"]
        expected the end of the line, got the end of the file [3: ""]
        unknown pool name 'consol' [3: "a"] (did you mean 'console'?)
        dyndep 'b' is not an input [3: "a"]
        unknown deps type 'clang' [3: "a"]
        bad $-escape (literal $ must be written as $$) [3: "$"]
        bad $-escape (literal $ must be written as $$) [3: "${y"]
        expected the end of the line, got '\0' [3: "\0"]
        expected '=', got 'a' [3: "a"]
        expected 'depth =' line [3: "p"]
        invalid pool depth [4: "-1"]
        duplicate pool 'console' [3: "console"]
        unknown target 'al' [4: "al"] (did you mean 'all'?)
        there is no 7 [3: "7"]
        '0' includes itself [3: "0"]
        this needs Ninja 1.12, but belljar reads only 1.11 [3: "ninja_required_version"]
    "#]].assert_eq(&shown);
}

#[test]
fn only_a_comment_may_have_another_encoding() {
    assert!(parse_manifest("0", &reader(&[b"# caf\xe9\nx = 1\n"]), SMALL).is_ok());
    let error = parse_manifest("0", &reader(&[b"x = caf\xe9\n"]), SMALL).unwrap_err();
    assert_eq!(error.message, "this text is not UTF-8");
}

#[test]
fn a_small_manifest_cannot_take_long() {
    let fan = |name: &str, next: &str| format!(" {name} = {}\n", format!("${next}").repeat(200));
    let names = ["command", "description", "depfile", "restat", "generator", "nothing"];
    let empty: String = names.windows(2).map(|it| fan(it[0], it[1])).collect();
    let wide: Vec<_> = (1..9).map(|next| format!("include {next}\n").repeat(9)).collect();
    let wide: Vec<_> = wide.iter().map(String::as_str).chain([""]).collect();
    let deep: Vec<_> = (1..20).map(|next| format!("subninja {next}\n")).collect();
    for (files, expected) in [
        (vec![&*format!("x = 12345\n{}", "x = $x$x$x$x$x$x$x$x\n".repeat(40))], "limit of 1 MiB"),
        (vec![&*format!("rule r\n{empty}build a: r\n")], "limit of 2 MiB"),
        (wide, "more files than the limit of 100"),
        (deep.iter().map(String::as_str).collect(), "more deeply than the limit of 8"),
    ] {
        assert!(mistake(&files).contains(expected), "{}", mistake(&files));
    }
}

#[test]
fn a_dyndep_file_adds_paths() {
    let text = "ninja_dyndep_version = 1.0-x\nbuild a | ./b: dyndep | c$ d\n restat = 1\n";
    let [only] = &parse_dyndep("0", &reader(&[text]), SMALL).unwrap()[..] else { panic!() };
    assert_eq!(
        [&only.output, &only.implicit_outputs[0], &only.implicit_inputs[0]],
        ["a", "b", "c d"]
    );

    let bodies = ["build a b: dyndep\n", "build a: r\n", "build a: dyndep b\n", "x = 1\n"];
    let texts = bodies.map(|body| format!("ninja_dyndep_version = 1\n{body}"));
    let texts = texts.iter().map(String::as_str).chain(["", "ninja_dyndep_version = 1.1\n"]);
    let refusal = |text| show(parse_dyndep("0", &reader(&[text]), SMALL).unwrap_err(), &[text]);
    expect![[r#"
        expected only one explicit output [2: "b"]
        expected 'dyndep' [2: "r"]
        expected the end of the line, got 'b' [2: "b"]
        expected 'build' [2: "x"]
        expected 'ninja_dyndep_version = 1', got the end of the file [1: ""]
        unsupported 'ninja_dyndep_version = 1.1' [1: "1.1"]
    "#]]
    .assert_eq(&texts.map(refusal).collect::<String>());
}

#[test]
fn a_depfile_lists_prerequisites() {
    let text = "a.o b.o : a.c \\\r\n  my\\ dir/$$x\\#.h\n\nmy\\ dir/b.h:\nc: d\\e";
    assert_eq!(parse_depfile("0", &reader(&[text])).unwrap(), ["a.c", "my dir/$x#.h", "d\\e"]);
    assert!(parse_depfile("0", &reader(&["a b\n"])).is_err());
}
