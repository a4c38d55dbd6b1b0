//! What is known about each descriptor number: all that a call on another file system ever looks at.
//!
//! A wrong `Elsewhere` only costs speed. A wrong `Leased` is caught by the lease, which the daemon
//! ends when the kernel reports the close; `forget` also covers the moment before that report.

use std::ffi::c_int;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering::Relaxed};

/// Higher descriptors go through the kernel.
pub const LIMIT: usize = 1 << 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Known {
    Nothing,
    /// Not on an array, or not for the direct path.
    Elsewhere,
    Leased,
}

static KNOWN: [AtomicU8; LIMIT] = [const { AtomicU8::new(Known::Nothing as u8) }; LIMIT];
/// One more than the highest descriptor ever known.
static IN_USE: AtomicUsize = AtomicUsize::new(0);

#[inline]
pub fn known(fd: c_int) -> Known {
    match KNOWN.get(fd as usize).map(|known| known.load(Relaxed)) {
        Some(code) if code == Known::Nothing as u8 => Known::Nothing,
        Some(code) if code == Known::Leased as u8 => Known::Leased,
        _ => Known::Elsewhere,
    }
}

pub fn learn(fd: c_int, known: Known) {
    if let Some(entry) = KNOWN.get(fd as usize) {
        IN_USE.fetch_max(fd as usize + 1, Relaxed);
        entry.store(known as u8, Relaxed);
    }
}

pub fn forget(fd: c_int) {
    if let Some(entry) = KNOWN.get(fd as usize) {
        entry.store(Known::Nothing as u8, Relaxed);
    }
}

/// Has every lease taken again, because something that it noted has changed.
pub fn forget_leases() {
    let leased = among(&(0..=c_int::MAX));
    leased.filter(|&fd| known(fd) == Known::Leased).for_each(forget);
}

/// The descriptors in a range of which anything may be known.
pub fn among(range: &RangeInclusive<c_int>) -> RangeInclusive<c_int> {
    *range.start().max(&0)..=*range.end().min(&(IN_USE.load(Relaxed) as c_int - 1))
}
