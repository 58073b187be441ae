//! Holds the settings on which the build script's engine and the program's must agree.

/// The evaluator may use this much of the native stack.
pub const STACK_BYTES: usize = 128 << 20;

pub fn settings() -> wasmtime::Config {
    let mut settings = wasmtime::Config::new();
    settings.consume_fuel(true).wasm_relaxed_simd(false).generate_address_map(false);
    settings.max_wasm_stack(STACK_BYTES).async_stack_size(STACK_BYTES);
    settings
}
