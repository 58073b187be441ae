//! Loads the evaluator's machine code, run from where it lies in this program.
//!
//! Copying it elsewhere would take a fifth of a small build that has nothing to do.

#![allow(unsafe_code, reason = "wasmtime cannot check precompiled code")]

use std::ptr::NonNull;
use std::sync::{Arc, LazyLock};

use belljar_engine::Bounds;
use rustix::process::{Resource, getrlimit};
use wasmtime::component::Component;
use wasmtime::{CustomCodeMemory, Engine, Result};

/// The alignment is the largest size that a page has on any machine that we run on.
#[repr(C, align(65536))]
struct PageAligned<T: ?Sized>(T);

static RESERVED: &PageAligned<[u8]> =
    &PageAligned(*include_bytes!(concat!(env!("OUT_DIR"), "/reserved.cwasm")));
static CHECKED: &PageAligned<[u8]> =
    &PageAligned(*include_bytes!(concat!(env!("OUT_DIR"), "/checked.cwasm")));

pub fn component() -> Result<&'static Component> {
    // wasmtime tells components apart by their address, so not even a race may load this twice.
    static LOADED: LazyLock<Result<Component>> = LazyLock::new(load);
    LOADED.as_ref().map_err(|error| wasmtime::Error::msg(format!("{error:#}")))
}

fn load() -> Result<Component> {
    let (bounds, code) = match getrlimit(Resource::As).current {
        None => (Bounds::Reserved, RESERVED),
        Some(_) => (Bounds::Checked, CHECKED),
    };
    let mut settings = belljar_engine::settings(bounds);
    let engine = Engine::new(settings.with_custom_code_memory(Some(Arc::new(InPlaceCodeMemory))))?;
    // SAFETY: these bytes are a constant of this program. Its build script made them, with this
    // version of wasmtime, which also checks that they fit this engine and this CPU.
    unsafe { Component::deserialize_raw(&engine, NonNull::from(&code.0)) }
}

/// This makes the code's pages executable where they are. They never become writable.
struct InPlaceCodeMemory;

impl CustomCodeMemory for InPlaceCodeMemory {
    fn required_alignment(&self) -> usize {
        4096
    }

    fn publish_executable(&self, start: *const u8, length: usize) -> Result<()> {
        let rights = libc::PROT_READ | libc::PROT_EXEC;
        // SAFETY: these are pages of the embedded code, which stay readable and keep their content.
        match unsafe { libc::mprotect(start.cast_mut().cast(), length, rights) } {
            0 => Ok(()),
            _ => Err(std::io::Error::last_os_error().into()),
        }
    }

    fn unpublish_executable(&self, _: *const u8, _: usize) -> Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_component_imports_only_our_interfaces() {
        let component = super::component().unwrap();
        let component_type = component.component_type();
        let mut imports: Vec<_> =
            component_type.imports(component.engine()).map(|(name, _)| name).collect();
        imports.sort_unstable();
        let ours =
            ["build-directory", "cas", "executor", "imports", "roots", "supervisor", "types"]
                .map(|name| format!("belljar:build/{name}@0.1.1"));
        assert_eq!(imports, ours);
    }
}
