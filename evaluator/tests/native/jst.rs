//! jst's language for targets files.

use belljar_evaluator::Evaluator;
use belljar_evaluator::host::{Description, DescriptionKind, Goal};
use expect_test::{Expect, expect};

use crate::fake::FakeHost;

const CONFIGURATION: &str =
    r#"{"ON": true, "N": 3, "S": "s", "L": ["p", "q"], "M": {"k": "v"}, "PAIRS": [[1, 2]]}"#;

/// Translates the first of `files`, or returns its error.
fn translate(files: &[(&str, &str)], goal: Goal) -> String {
    let work = || {
        let (host, file) =
            (FakeHost::new(files), Description { id: 0, content: files[0].1.into() });
        let translated = Evaluator::new(host.clone()).translate(&file, &goal);
        translated.unwrap_or_else(|error| host.render("error", &error))
    };
    let thread = std::thread::Builder::new().stack_size(64 << 20);
    std::thread::scope(|scope| thread.spawn_scoped(scope, work).unwrap().join().unwrap())
}

fn evaluate(text: &str) -> String {
    translate(&[("f", text)], Goal::Value(CONFIGURATION.into()))
}

fn cause(text: &str) -> String {
    evaluate(text).lines().next().unwrap().into()
}

/// Each line of `texts` gives its value, or its error.
fn check(texts: &str, expected: Expect) {
    let outcome = |line: &str| evaluate(line.trim()) + "\n";
    expected.assert_eq(&texts.trim().lines().map(outcome).collect::<String>());
}

fn check_targets(files: &[(&str, &str)], target: &str, expected: Expect) {
    expected.assert_eq(&FakeHost::new(files).transcript(target, CONFIGURATION));
}

/// Each row has a template, the arguments for its `%`, and its value.
const OPERATIONS: &[(&str, &[&str], &str)] = &[
    ("1 + % * 3 - -%", &["2", "4"], "11.0"),
    ("% - 1 - 1", &["5"], "3.0"),
    ("'a' + % + \"c\"", &["'b'"], r#""abc""#),
    ("[1] + %", &["[2]"], "[1.0,2.0]"),
    ("{a: 1, b: 1} + %", &["{b: 2}"], r#"{"a":1.0,"b":2.0}"#),
    ("[% == 1, % != [], 1 == % == true]", &["'1'", "[]", "1"], "[false,false,true]"),
    ("[% && 'x', % || {}, !%]", &["[0]", "''", "0"], "[true,false,true]"),
    ("% || false && jst.fail('no')", &["null"], "false"),
    ("if % then 1 else if % then 2 else 3", &["{}", "'x'"], "2.0"),
    ("[0] + if % then [1] + [2]", &["false"], "[0.0]"),
    ("[['a', 'b'][%], ['a'][%], %[0]]", &["-1", "'x'", "['c']"], r#"["b","a","c"]"#),
    ("[{a: 1}[%], %.b.c]", &["'a'", "{b: {c: 2}}"], "[1.0,2.0]"),
    ("{[%]: 1, b: %, type: ','}", &["'a'", "2"], r#"{"a":1.0,"b":2.0,"type":","}"#),
    ("[[x + '-' + y for y in %] for x in %]", &["['b']", "['a']"], r#"[["a-b"]]"#),
    ("{['k' + x]: [x] for x in %}", &["['1', '2']"], r#"{"k1":["1"],"k2":["2"]}"#),
    ("[jst.at(%, [7, 8]), jst.at(2, %, default=9)]", &["0.6", "[7]"], "[8.0,9.0]"),
    ("[jst.get('a', %, 1), jst.get('a', {a: %}, 2)]", &["null", "null"], "[1.0,2.0]"),
    ("jst.join(%, sep=%)", &["['a', 'b']", "'/'"], r#""a/b""#),
    ("jst.flatten([%, [2]])", &["[1]"], "[1.0,2.0]"),
    ("jst.union([%, {a: 1}], disjoint=true)", &["{a: 1}"], r#"{"a":1.0}"#),
    ("[jst.sum(%), jst.prod(%)]", &["[2, 5]", "[2, 5]"], "[7.0,10.0]"),
    ("[jst.all(%), jst.any([%, jst.fail('no')])]", &["[1, '']", "1"], "[false,true]"),
    ("jst.keys(%) + jst.range(%)", &["{b: 1, a: 1}", "'2'"], r#"["a","b","0","1"]"#),
    ("[jst.reverse(%), jst.length(%)]", &["[1, 2]", "[0]"], "[[2.0,1.0],1.0]"),
    ("[jst.nub_left(%), jst.nub_right(%)]", &["[1, 2, 1]"; 2], "[[1.0,2.0],[2.0,1.0]]"),
    ("jst.enumerate(%)", &["['a']"], r#"{"0000000000":"a"}"#),
    ("jst.foreach(jst.basename, %)", &["['a/b']"], r#"["b"]"#),
    ("local f(a, b) = [b, a]; jst.zip_with(f, %, [3])", &["[1, 2]"], "[[3.0,1.0]]"),
    ("jst.zip_map(%, [1, 2])", &["['a', 'a', 'b']"], r#"{"a":2.0}"#),
    ("local f(x, sum) = sum + x; jst.foldl(f, '>', %)", &["['a', 'b']"], r#"">ab""#),
    ("jst.to_subdir(%, 'd', flat=true)", &["{'a/b': 1}"], r#"{"d/b":1.0}"#),
    ("jst.from_subdir(%, 'a')", &["{'a/b': 1, c: 2}"], r#"{"b":1.0}"#),
    ("jst.join_cmd(%) + jst.json_encode(%)", &["['a b']", "[null]"], r#""'a b'[null]""#),
    ("jst.escape_chars(jst.change_ending(%, '.o'), '.')", &["'a.c'"], r#""a\\.o""#),
];

#[test]
fn each_operation_gives_the_same_before_and_after_the_configuration_is_known() {
    for (template, arguments, expected) in OPERATIONS {
        for deferred in 0..1 << arguments.len() {
            let mut text = template.to_string();
            for (index, argument) in arguments.iter().enumerate() {
                let argument = match deferred >> index & 1 {
                    0 => format!("({argument})"),
                    _ => format!("jst.env('UNSET', default={argument})"),
                };
                text = text.replacen('%', &argument, 1);
            }
            assert_eq!(evaluate(&text), *expected, "{text}");
        }
    }
}

#[test]
fn locals_and_functions_are_scoped_lexically() {
    check(
        r#"
        local x = 1; local f() = x; local x = 2; [f(), x];
        local f(a, b=a + 1, c='c') = [a, b, c]; [f(1), f(c=0, a=5,)]
        local m = {twice(x): [x, x], if: 1}; m.twice(m.if)
        local adder(n) = {add(x): x + n}; jst.foreach(adder(1).add, [1, 2])
        local S = 'local'; [[S, $'S'] for S in $'L']
        local each(f) = [f(x) for x in $'L']; local row(a) = local cell(b) = a + '' + b; each(cell); each(row)
        local f(x=null) = if x != null && x.a then x.a + 1; [f(), f({a: 1})]
        local jst = {env: 1}; jst.env
        [p[1] for p in $'PAIRS'] + [$'M'.k, $'NONE'.k]
        "#,
        expect![[r#"
            [1.0,2.0]
            [[1.0,2.0,"c"],[5.0,6.0,0.0]]
            [1.0,1.0]
            [2.0,3.0]
            [["p","s"],["q","s"]]
            [["pp","pq"],["qp","qq"]]
            [[],2.0]
            1.0
            [2.0,"v",null]
        "#]],
    );
}

#[test]
fn references_are_the_names_of_json() {
    check(
        r#"
        [@':a:b', @'./x/y', @'./:a', @'//:a', @'//x/y', @'r//x:a/b', @"r//x"]
        [@'"r//"//"m:":"\"\u0041"', @':"it''s"', @'./"a b"']
        [jst.file('a'), jst.symlink('b'), jst.tree('.'), jst.glob('*.c')]
        @'name'
        @'//"m"x'
        "#,
        expect![[r#"
            ["a:b",["./","x/y","y"],["./","","a"],["","a"],["x/y","y"],["@","r","x","a/b"],["@","r","x","x"]]
            [["@","r//","m:","\"A"],"it's",["./","a b","a b"]]
            [["FILE",null,"a"],["SYMLINK",null,"b"],["TREE",null,"."],["GLOB",null,"*.c"]]
            error: this is not a reference
              f:1 @'name' <- 
              help: write `:name`, `./module:name`, `//module:name` or `repository//module:name`
            error: this is not a reference
              f:1 @'//"m"x' <- 
              help: write `:name`, `./module:name`, `//module:name` or `repository//module:name`
        "#]],
    );
}

#[test]
fn strings_are_the_same_however_the_file_was_saved() {
    let text =
        "/* é */ [ // a\n\t'\\'\\u00e9\\t\"', |||\n\t\t  a\\n\n\n\t\tb |||\n\t\t \n\t|||,\n]\n";
    for text in [text.into(), text.replace('\n', "\r\n"), format!("\u{feff}{text}")] {
        assert_eq!(evaluate(&text), r#"["'é\t\"","  a\\n\n\nb |||\n \n"]"#);
    }
}

#[test]
fn mistakes_point_at_what_was_written() {
    check(
        r#"
        {private-deps: []}
        ['a' 'b']
        {a: [1, 2}
        {a: (1
        local x = 1 x
        if true 1
        'a\qb'
        'open
        ||| text
        1 < 2
        1x
        local flags = []; flag
        jst.evn('A')
        jst.env('A', defualt=1)
        jst.env($'S')
        jst.join()
        local f(a) = a; f(1, 2)
        local f(a) = a; f(1, a=2)
        local f(a) = 'x' + a; local g(b) = f(b); g(1)
        local f() = 1; [f]
        'x'(1)
        null.a
        {[1]: 2}
        [x for x in {}]
        [] + null
        $'L' + $'L'
        'x' + $'NONE'
        jst.keys($'L')
        if $'ON' then jst.fail('not ' + $'S')
        jst.union([{a: 1}, {a: 2}], disjoint=true)
        "#,
        expect![[r#"
            error: expected `:`, found `-`
              f:1 - <- 
              help: a key with such a character needs quotes
            error: expected `,` or `]`, found a string
              f:1 'b' <- 
            error: expected `,` or `]`, found `}`
              f:1 } <- 
            error: the text ends before this bracket is closed
              f:1 ( <- 
            error: expected `;`, found `x`
              f:1 x <- 
            error: expected `then`, found a number
              f:1 1 <- 
            error: unknown escape
              f:1 \ <- 
              help: a backslash is written `\\`
            error: this string is not closed
              f:1 ' <- 
              help: a text of several lines stands between `|||` and `|||`
            error: the text of a `|||` must start on the next line
              f:1 | <- 
            error: `<` has no meaning here
              f:1 < <- 
              help: the operators are `+`, `-`, `*`, `==`, `!=`, `!`, `&&` and `||`
            error: this is not a valid number
              f:1 1x <- 
            error: there is no local `flag`
              f:1 flag <- unknown name
              help: did you mean `flags`?
            error: the standard library has no function `evn`
              f:1 jst.evn <- unknown function
              help: did you mean `env`?
            error: `jst.env` has no parameter `defualt`
              f:1 defualt <- 
              help: did you mean `default`?
            error: the name of a variable cannot depend on the configuration
              f:1 $'S' <- this is needed before there is one
            error: `jst.join` needs the argument `items`
              f:1 jst.join() <- 
              help: its parameters are: `items`, `sep`
            error: `f` is given too many arguments
              f:1 f(1, 2) <- 
              help: its parameters are: `a`
            error: `f` is given `a` twice
              f:1 f(1, a=2) <- 
              help: its parameters are: `a`
            error: a string and a number cannot be added
              f:1 'x' + a <- 
              f:1 g(1) <- in this call of `g`
            error: a function is used where a value is needed
              f:1 f() <- this must be called
            error: only a function can be called, but this is a string
              f:1 'x'(1) <- called here
            error: only a list or a map has entries
              f:1 null <- this is null
            error: a key must be a string, but it is a number
              f:1 1 <- expected a string
            error: the range of a loop must be a list, but it is a map
              f:1 {} <- expected a list
            error: `+` cannot be applied to null
              f:1 [] + null <- 
              help: it takes numbers, strings, lists or maps
            error: nothing shows whether this adds numbers, strings, lists or maps
              f:1 $'L' + $'L' <- each operand comes from the configuration
              help: start the sum with `0`, `''`, `[]` or `{}`
            error: what is put together here must be a list of strings, but it contains null
              f:1 'x' + $'NONE' <- this contains null
            error: the argument must be a map, but it is a list
              f:1 $'L' <- this is ["p","q"]
            error: not s
              f:1 'not ' + $'S' <- `fail` stops here
            error: the argument has a conflict at `a`
              f:1 [{a: 1}, {a: 2}] <- two different values compete for `a`
              note: the first is 1.0
              note: the second is 2.0
        "#]],
    );
}

const LIBRARY: &str = "local names = import '../names.json';
{
  names: names,
  note(name): {type: 'file_gen', arguments_config: ['S'], name: name, data: name + $'S'},
  broken(): {type: 'file_gen', arguments_config: ['L'], data: 'x' + $'L'},
}";

fn with_library(targets: &str) -> [(&str, &str); 3] {
    [("TARGETS", targets), ("lib/make.jst", LIBRARY), ("names.json", r#"["a", "b"]"#)]
}

#[test]
fn targets_come_out_of_imports_and_loops() {
    let targets = "local make = import '/lib/make.jst';
        local variables = {S: ['Some text']};
        {[name]: make.note(name) for name in make.names} + {
          run: {
            type: 'generic', arguments_config: ['ON'], label: 'Running', deps: make.names,
            cmds: ['cat a b'] + if $'ON' then ['true'], env: {type: 'fast'}, outs: ['o'],
          },
          placed: {type: 'install', arguments_config: ['ON'], files: {x: if $'ON' then 'run'}},
          all: {
            type: 'export', target: @':placed', fixed_config: {ON: {a: 1}},
            flexible_config: jst.keys(variables), config_doc: variables,
          },
        }";
    check_targets(
        &with_library(targets),
        "all",
        expect![[r#"
        target ["@","","","a"] {"S":"s"}
        target ["@","","","b"] {"S":"s"}
        target ["@","","","run"] {"ON":{"a":1.0},"S":"s"}
          action ["/bin/sh", "-c", "cat a b\ntrue\n"] on {a: blob(as), b: blob(bs)}
        artifacts {x: output(o)}
        provides {}
    "#]],
    );
}

#[test]
fn a_mistake_in_a_target_is_shown_in_the_file_that_has_it() {
    let targets = "local make = import 'lib/make.jst';
        {
          a: make.broken(),
          b: {type: 'install', arguments_config: ['ON'], deps: [] + if $'ON' then [@':nome']},
          c: {type: 'file_gen', data: make.nmes, data: 1},
        }";
    let host = FakeHost::new(&with_library(targets));
    expect![[r#"
        warning: the map has no key `nmes`
          TARGETS:5 make.nmes <- this is null
          help: did you mean `names`?
        warning: the key `data` occurs twice
          TARGETS:5 data <- this one counts
          TARGETS:5 data <- this one is ignored
        target ["@","","","a"] {"L":["p","q"]}
        error: what is put together here must be a list of strings, but it contains a list
          lib/make.jst:5 'x' + $'L' <- this contains ["p","q"]
          TARGETS:3 a <- while analysing this target
          note: while analysing ["@","","","a"]
        warning: the map has no key `nmes`
          TARGETS:5 make.nmes <- this is null
          help: did you mean `names`?
        warning: the key `data` occurs twice
          TARGETS:5 data <- this one counts
          TARGETS:5 data <- this one is ignored
        error: there is no target or source file `nome` in the top module
          TARGETS:4 @':nome' <- not found
          note: `nome` does not exist
          note: while analysing ["@","","","b"]
    "#]]
    .assert_eq(&["a", "b"].map(|it| host.transcript(it, CONFIGURATION)).concat());
}

#[test]
fn the_outline_of_a_file_cannot_depend_on_the_configuration() {
    let outcome =
        |text| translate(&[("f", text)], Goal::Definitions(DescriptionKind::Targets)) + "\n";
    let texts = [
        "{[$'S']: {}}",
        "local on = $'ON'; {a: if on then {} else {}}",
        "{a: {type: 'export', flexible_config: $'L'}}",
        "{a: {type: 'install', files: $'M'}}",
        "{a: {arguments_config: jst.keys(1)}}",
        "{a: 1}",
    ];
    expect![[r#"
        error: the map of targets cannot depend on the configuration
          f:1 {[$'S']: {}} <- this is needed before there is one
          f:1 $'S' <- it is read here
        error: the target `a` cannot depend on the configuration
          f:1 if on then {} else {} <- this is needed before there is one
          f:1 $'ON' <- it is read here
        error: the field `flexible_config` cannot depend on the configuration
          f:1 $'L' <- this is needed before there is one
        error: the field `files` cannot depend on the configuration
          f:1 $'M' <- this is needed before there is one
        error: the argument must be a map, but it is a number
          f:1 1 <- this is 1.0
        error: the target `a` must be a map, but it is a number
          f:1 1 <- expected a map
    "#]]
    .assert_eq(&texts.map(outcome).concat());
}

#[test]
fn json_stays_json() {
    let json =
        r#"{"t": {"type": "file_gen", "data": {"type": "join", "$1": ["a"]}, /**/ "name": "n",}}"#;
    check_targets(
        &[("TARGETS", json)],
        "t",
        expect![[r#"
        target ["@","","","t"] {}
        artifacts {n: blob(a)}
        provides {}
    "#]],
    );
    check_targets(
        &[("TARGETS", &json.replace(r#""n""#, "'n'"))],
        "t",
        expect![[r#"
        warning: this map is not evaluated, because the file is not JSON
          TARGETS:1 "join" <- in jst's language, this is only data
          TARGETS:1 ' <- JSON does not have this
        target ["@","","","t"] {}
        error: the field `data` must be a string, but it is a map
          TARGETS:1 {"type": "join", "$1": ["a"]} <- this is {"$1":["a"],"type":"join"}
          note: while analysing ["@","","","t"]
    "#]],
    );
    let without_comma = r#"{"t": {"type": "install", "deps": [["a"] ["b"]]}}"#;
    check_targets(
        &[("TARGETS", without_comma)],
        "t",
        expect![[r#"
        error: invalid JSON on line 1: expected `,` or `]`, found `[`
          TARGETS:1 [ <- 
          note: while analysing ["@","","","t"]
          help: is a `,` or `:` missing before this?
    "#]],
    );
    check_targets(
        &[("TARGETS", "{t: {type: 'r'}}"), ("RULES", "{r: {}}")],
        "t",
        expect![[r#"
        error: invalid JSON on line 1: expected a key in double quotes, found `r`
          RULES:1 r <- 
          TARGETS:1 t <- while analysing this target
          note: while analysing ["@","","","t"]
          help: only `null`, `true` and `false` stand without double quotes
    "#]],
    );
}

#[test]
fn imports_that_cannot_be_read_say_why() {
    let files = [("TARGETS", "import 'a'"), ("a", "import 'd/b'"), ("d/b", "{b: import './../a'}")];
    check_targets(
        &files,
        "t",
        expect![[r#"
        error: the imports form a cycle
          a:1 import 'd/b' <- `./../a` imports `d/b`
          d/b:1 import './../a' <- `d/b` imports `./../a`
          note: while analysing ["@","","","t"]
    "#]],
    );
    check_targets(
        &[("TARGETS", "import 'TARGETS'")],
        "t",
        expect![[r#"
        error: the imports form a cycle
          TARGETS:1 import 'TARGETS' <- `TARGETS` imports `TARGETS`
          note: while analysing ["@","","","t"]
    "#]],
    );
    check_targets(
        &files[..2],
        "t",
        expect![[r#"
        error: `d/b` does not exist
          a:1 import 'd/b' <- imported here
          note: while analysing ["@","","","t"]
    "#]],
    );
}

#[test]
fn what_would_not_end_is_refused() {
    let doubled = |start: &str, step: &str| {
        format!("local x = {start}; {} x", format!("local x = {step};").repeat(64))
    };
    let too_long = [
        doubled("1", "[x, x]"),
        doubled("'text'", "x + x"),
        doubled("[1]", "x + x"),
        doubled("$'S' + ''", "x + x"),
        format!("local f(x) = x; {} f(1)", "local f(x) = f(f(x));".repeat(64)),
        "jst.range(6000000)".into(),
    ];
    for text in too_long {
        assert_eq!(cause(&text), "error: the file takes more than 5000000 steps to expand");
    }
    let too_deep = [
        "local f(g) = g(g); f(f)".into(),
        "(".repeat(100_000),
        "!".repeat(100_000),
        format!("$'M'{}", ".a".repeat(100_000)),
        format!("$'N'{}", " == 1".repeat(100_000)),
        "local wrap(_, x) = [x]; jst.foldl(wrap, 0, jst.range(100000))".into(),
    ];
    expect![[r#"
        error: calls and imports are nested more than 1000 deep
        error: expressions are nested more than 300 deep, which is the limit
        error: expressions are nested more than 300 deep, which is the limit
        error: a value is nested more than 300 levels deep
        error: a value is nested more than 300 levels deep
        error: a value is nested more than 300 levels deep
    "#]]
    .assert_eq(&too_deep.map(|text: String| cause(&text) + "\n").concat());
}

#[test]
fn what_is_only_long_is_not_refused() {
    assert_eq!(evaluate(&format!("local x = 0; {} x", "local x = x + 1;".repeat(5000))), "5000.0");
    assert_eq!(evaluate(&format!("$'N'{}", " + 1".repeat(5000))), "5003.0");
    assert_eq!(evaluate(&format!("{} 1", "if $'NONE' then 0 else ".repeat(5000))), "1.0");
}
