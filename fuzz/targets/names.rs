//! Two lines, as a glob pattern and a name, as paths, addresses, sizes and names of objects.

#![no_main]

use belljar_base::{path as staged_path, size};
use belljar_evaluator::glob;
use belljar_path as path;
use belljar_remote::client::Address;
use belljar_remote::wire;
use belljar_repos::url;
use belljar_store::Scheme;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (first, second) = text.split_once('\n').unwrap_or((text, ""));

    glob::matches(first, second);
    let escape = |it: char| it.is_ascii().then_some('\\').into_iter().chain([it]);
    assert!(glob::matches(&first.chars().flat_map(escape).collect::<String>(), first));

    let normal = path::normalise(first);
    assert_eq!(path::normalise(&normal), normal);
    if let Ok(inside) = staged_path::checked(first) {
        assert!(inside.is_empty() || path::is_plain(&inside));
    }

    assert_eq!(url::host(&url::without_password(first)), url::host(first));
    if let Ok(address) = first.parse::<Address>() {
        let again: Address = address.to_string().parse().unwrap();
        assert_eq!(again, Address { uses_tls: None, ..address });
    }

    if let Ok(bytes) = size::parse_size(second) {
        assert!(size::parse_size(&size::show_size(bytes).replace("bytes", "")).is_ok());
    }

    for scheme in [Scheme::Git, Scheme::Compatible] {
        if let Ok(hash) = scheme.parse(second) {
            assert!(hash.to_string().eq_ignore_ascii_case(second));
        }
        if let Ok(object) = wire::parse_resource(scheme, first) {
            let name = wire::read_resource("", object);
            assert_eq!(wire::parse_resource(scheme, &name).unwrap(), object);
        }
    }
});
