//! Holds the bindings that wasmtime generates from `wit/`.

wasmtime::component::bindgen!({ path: "../../wit", world: "evaluator", imports: { default: trappable } });
