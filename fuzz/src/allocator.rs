//! Aborts on a large allocation. libFuzzer's `-malloc_limit_mb` sees allocations only through a
//! sanitizer's hooks, and stable Rust has no sanitizers.

use std::alloc::{GlobalAlloc, Layout, System};
use std::io::Write;

/// A filter that fills the budget may be written to a `Vec`, which doubles. This is twice that.
const BYTES_MAX: usize = 16 << 20;

struct Capped;

#[global_allocator]
static ALLOCATOR: Capped = Capped;

// SAFETY: every call goes to the system's allocator unchanged, or never returns.
unsafe impl GlobalAlloc for Capped {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // Not a null pointer, which `try_reserve` would turn into an ordinary error.
        if layout.size() > BYTES_MAX {
            let _ = writeln!(std::io::stderr(), "an allocation of {} bytes", layout.size());
            std::process::abort();
        }
        // SAFETY: the caller's promises are those that `System` needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: `alloc` had this pointer from `System`.
        unsafe { System.dealloc(pointer, layout) }
    }
}
