//! Any bytes as `/etc/ld.so.cache`, and as a program whose interpreter is to be recorded.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for (name, libraries) in belljar_store::loader_cache::parse(bytes).into_iter().flatten() {
        assert!(!name.contains(&0) && libraries.iter().all(|library| !library.path.contains(&0)));
    }

    let file = belljar_fuzz::file_with(bytes);
    let program = file.path().as_os_str().as_encoded_bytes();
    let found = belljar_executor::interpreter_of(program).unwrap();
    assert!(found.is_none_or(|path| !path.contains(&0)));
});
