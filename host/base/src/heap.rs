//! Tunes the C library's allocator for a short run that allocates much.

#![allow(unsafe_code, reason = "neither std nor rustix has `mallopt`")]

/// Has each thread's heap start large. Otherwise it grows by a system call for every page or two,
/// which is a tenth of a build with nothing to do. Pages that are never touched take no memory.
pub fn grow_in_large_steps() {
    #[cfg(target_env = "gnu")]
    // SAFETY: this only changes a setting of the allocator, under the allocator's own lock.
    unsafe {
        libc::mallopt(libc::M_TOP_PAD, 8 << 20);
    }
}
