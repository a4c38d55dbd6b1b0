//! Values that last as long as the process, made at their first use without any lock.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

/// The value whose address `word` holds. If that is 0, `make` makes it, if there is a `make`.
///
/// # Safety
/// Nothing may store to the word but this function, always with the same `T`.
#[inline(always)]
pub unsafe fn get<T: Sync>(
    word: &AtomicUsize,
    make: Option<impl FnOnce() -> T>,
) -> Option<&'static T> {
    if let Some(make) = make.filter(|_| word.load(Acquire) == 0) {
        let new = Box::into_raw(Box::new(make()));
        // A thread that loses the race leaks its value.
        word.compare_exchange(0, new as usize, AcqRel, Acquire).ok();
    }
    // SAFETY: the word is 0, or the address of a `T` that is never freed.
    unsafe { (word.load(Acquire) as *const T).as_ref() }
}
