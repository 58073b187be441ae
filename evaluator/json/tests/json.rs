use belljar_json::{MAX_DEPTH, SourceText, nearest, parse};

/// Returns the canonical form, or the error as `line:column: message`.
fn read(bytes: impl AsRef<[u8]>) -> String {
    let text = SourceText::decode(bytes.as_ref());
    match parse(&text) {
        Ok(document) => document.root.to_canonical(),
        Err(error) => {
            let at = text.position(error.span.start);
            format!("{}:{}: {}", at.line, at.column, error.message)
        }
    }
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let typed = "// note\n{\"b\": [1, /* two */ 2,],\n \"a\": \"é😀\",}\n// end";
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(unit).collect::<Vec<_>>()
    };
    let marked = format!("\u{feff}{typed}");
    for saved in [
        typed.into(),
        marked.clone().into_bytes(),
        typed.replace('\n', "\r\n").into_bytes(),
        typed.replace('\n', "\r").into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        [b"// caf\xe9\n", typed.as_bytes()].concat(),
    ] {
        assert_eq!(read(saved), r#"{"a":"é😀","b":[1.0,2.0]}"#);
    }
}

#[test]
fn numbers_and_strings_have_one_form() {
    assert_eq!(
        read("[1, 100000, 2.5, 1e14, 1e15, 0.0001, 1e-5, 1.5e-7, -0.0, -0, 1e100]"),
        "[1.0,100000.0,2.5,100000000000000.0,1e+15,0.0001,1e-05,1.5e-07,-0.0,0.0,1e+100]"
    );
    assert_eq!(read("\"\u{fffd}\""), "\"\u{fffd}\"");
    assert_eq!(read(r#""\/\u0001\u007f\ud83d\ude00\n""#), "\"/\\u0001\u{7f}😀\\n\"");
}

#[test]
fn a_mistake_is_named_where_it_is() {
    for (text, error) in [
        (&b""[..], "1:1: expected a value, found the end of the text"),
        (b"{\"a\": 1\n \"b\": 2}", "2:2: expected `,` or `}`, found `\"`"),
        (b"{\"a\": [1,\n2", "1:7: the text ends before this `[` is closed"),
        (b"[,]", "1:2: expected a value, found `,`"),
        (b"{a: 1}", "1:2: expected a key in double quotes, found `a`"),
        (b"[\"a\n\"]", "1:2: this string is not closed"),
        (b"\"caf\xe9\"", "1:5: this is not valid Unicode"),
        (b"\xff\xfe\"\0\0\xd8\"\0", "1:2: this is not valid Unicode"),
        (b"[\0]\0", "1:2: expected a value, found U+0000"),
        (b"\"\\", "1:2: unknown escape"),
        (b"[01]", "1:2: this is not a valid number"),
        (b"1e999", "1:1: this number is too large"),
        (b"{} /* x", "1:4: this comment is not closed"),
        (b"{} {}", "1:4: expected the end of the text, found `{`"),
    ] {
        assert_eq!(read(text), error);
    }
}

#[test]
fn nesting_is_limited() {
    let check = || {
        let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
        assert_eq!(read(nested(MAX_DEPTH)), nested(MAX_DEPTH));
        assert!(
            read(nested(1_000_000))
                .starts_with("1:1001: lists and maps are nested more than 1000 deep")
        );
    };
    // Unoptimised, the limit needs more than a test thread's stack.
    std::thread::Builder::new().stack_size(16 << 20).spawn(check).unwrap().join().unwrap();
}

#[test]
fn the_last_of_equal_keys_wins_and_the_others_are_reported() {
    let document = parse(&SourceText::decode(br#"{"a": 1, "b": 2, "a": 3, "a": 4}"#)).unwrap();
    assert_eq!(document.root.to_canonical(), r#"{"a":4.0,"b":2.0}"#);
    let places: Vec<_> =
        document.duplicates.iter().map(|d| (d.dropped.start, d.kept.start)).collect();
    assert_eq!(places, [(1, 17), (17, 25)]);
}

#[test]
fn damaged_text_is_read_as_a_strict_parser_reads_it() {
    let sample =
        r#"{"a": [1.5, -2.0e3, true, null], "é": {"k\u00e9\ud83d\ude00\n": "v"}}"#.as_bytes();
    let mut random = fastrand::Rng::with_seed(1);
    let mut accepted = 0;
    for _ in 0..20_000 {
        let mut bytes = sample.to_vec();
        for _ in 0..random.usize(1..3) {
            bytes[random.usize(..sample.len())] = sample[random.usize(..sample.len())];
        }
        let ours = parse(&SourceText::decode(&bytes));
        let Ok(strict) = serde_json::from_slice::<serde_json::Value>(&bytes) else { continue };
        let canonical = ours.unwrap().root.to_canonical();
        assert_eq!(canonical, read(strict.to_string()));
        accepted += 1;
    }
    assert!(accepted > 1000);
}

#[test]
fn only_a_close_name_is_suggested() {
    let names = ["library", "binary", "BLOB"];
    assert_eq!(nearest("libary", names), Some("library"));
    assert_eq!(nearest("blob", names), Some("BLOB"));
    assert_eq!(nearest("test", names), None);
}
