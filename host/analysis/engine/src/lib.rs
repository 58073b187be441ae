//! The settings on which the build script's engine and the program's must agree.

/// How much of the native stack the evaluator may use.
pub const STACK_BYTES: usize = 128 << 20;

/// The two ways in which the evaluator is kept inside its memory. Each needs its own machine code.
#[derive(Clone, Copy)]
pub enum Bounds {
    /// All 4 GiB that it can address are reserved, so a stray access faults and needs no check.
    Reserved,
    /// Each access is checked. That is slower, but it fits under a limit on the address space.
    Checked,
}

pub fn settings(bounds: Bounds) -> wasmtime::Config {
    let mut settings = wasmtime::Config::new();
    settings.consume_fuel(true).wasm_relaxed_simd(false).generate_address_map(false);
    settings.max_wasm_stack(STACK_BYTES).async_stack_size(STACK_BYTES);
    if let Bounds::Checked = bounds {
        settings
            .memory_reservation(0)
            .memory_guard_size(64 << 10)
            .memory_reservation_for_growth(256 << 20);
    }
    settings
}
