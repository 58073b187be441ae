//! Any bytes as an export target's result from a serve endpoint: what is accepted can be passed
//! on, and is accepted again with the same artifacts.

#![no_main]

use std::collections::HashSet;

use belljar_analysis::export_wire;
use belljar_store::Scheme;
use libfuzzer_sys::{fuzz_mutator, fuzz_target};

fuzz_target!(|bytes: &[u8]| {
    let Ok((values, objects)) = export_wire::decode(bytes, Scheme::Git) else { return };
    let text = export_wire::encode(&values, &objects, Vec::new()).unwrap();
    let (_, again) = export_wire::decode(text.as_bytes(), Scheme::Git).unwrap();
    assert_eq!(HashSet::<_>::from_iter(again), HashSet::from_iter(objects));
});

fuzz_mutator!(|data: &mut [u8], size: usize, max_size: usize, seed: u32| {
    belljar_fuzz::mutate(data, size, max_size, seed)
});
