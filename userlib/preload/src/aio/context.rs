//! The direct requests of one kernel context. Its other requests stay the kernel's, and a wait for
//! events covers both.

use std::collections::VecDeque;
use std::ffi::{c_int, c_long};
use std::mem::MaybeUninit;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use libc::{iocb, timespec};
use moneta_userlib::internal::{Explanation, Flights};
use rustix::io::Errno;
use rustix::thread::futex;

use super::kernel::{self, Event, Id, Ring};
use super::lock::Lock;
use super::posting::{self, MAX_BATCH, Numbered, Source};
use super::request::{AioRequest, Start};

/// While the kernel has requests, a waiting thread looks for direct ones this often.
const KERNEL_SLICE: Duration = Duration::from_millis(1);
/// With nothing outstanding, it looks this often for requests made by raw system calls.
const IDLE_SLICE: Duration = Duration::from_millis(100);

pub struct Context {
    pub id: Id,
    /// The program gets its events from this library.
    pub collects_here: bool,
    state: Lock<State>,
    /// Changes with each request, for idle threads to sleep on.
    submitted: AtomicU32,
    idle_threads: AtomicUsize,
}

#[derive(Default)]
struct State {
    /// `None` once the context is destroyed.
    ring: Option<&'static Ring>,
    flights: Flights<AioRequest>,
    done: VecDeque<Event>,
    /// Empty between calls.
    batch: Flights<Numbered>,
    source: Option<Source>,
    in_kernel: usize,
    /// Why the latest of those went there. It may reach the daemon after `io_submit` has returned.
    explanation: Option<Explanation>,
    /// Until it has had a request for an array, waits are left wholly to the kernel.
    is_mixed: bool,
    /// The threads in such a wait.
    waiting_in_kernel: usize,
}

impl State {
    fn land_ended(&mut self) {
        while let Some((flight, request)) = self.flights.take_ended() {
            self.done.push_back(request.land(flight));
        }
    }

    /// Returns false if nothing is in flight.
    fn await_any(&mut self) -> bool {
        let waited = self.flights.watch().map(|watch| watch.wait(Duration::MAX));
        self.land_ended();
        waited.is_some()
    }
}

impl Context {
    pub fn new(id: Id, ring: &'static Ring, collects_here: bool) -> Self {
        let state = Lock::new(State { ring: Some(ring), ..State::default() });
        let (submitted, idle_threads) = Default::default();
        Self { id, collects_here, state, submitted, idle_threads }
    }

    /// Like the kernel, it waits for the requests, and ends other threads' waits.
    pub fn destroy(&self) -> c_int {
        if let Some(mut state) = self.state.lock() {
            while state.await_any() {}
            (state.ring, state.source, state.explanation) = (None, None, None);
        }
        self.rouse();
        kernel::destroy(self.id)
    }

    /// Returns false if the request must go to the kernel after all.
    pub fn submit(&self, request: AioRequest) -> bool {
        let Some(mut state) = self.state.lock() else { return false };
        let Some(ring) = state.ring else { return false };
        if !std::mem::replace(&mut state.is_mixed, true) {
            ring.disguise();
        }
        // The kernel is the one to say `EAGAIN` to a program that collects too little.
        let is_full = state.done.len() + state.flights.requests().len() >= ring.length as usize;
        if state.waiting_in_kernel > 0 || is_full {
            return false;
        }
        loop {
            match request.start() {
                Start::Flying(flight) => break state.flights.push(flight, request),
                Start::NoRoom if state.await_any() => {}
                _ => break state.done.push_back(request.do_at_once()),
            }
        }
        drop(state);
        self.rouse();
        true
    }

    /// Runs a batch of the first blocks' requests, and has the kernel post their events. Returns how many
    /// that were, and `io_submit`'s result for them.
    ///
    /// # Safety
    /// The requests' blocks must be distinct.
    pub unsafe fn run_and_post(
        &self,
        blocks: &[*mut iocb],
        batch: impl Iterator<Item = AioRequest>,
    ) -> Option<(usize, c_int)> {
        let State { ring, batch: flights, source, .. } = &mut *self.state.lock()?;
        *source = source.take().filter(Source::is_open).or_else(Source::new);
        let (source, mut results) = (source.as_mut()?, [0; MAX_BATCH]);
        let count = posting::run(flights, batch.take((*ring)?.room().min(MAX_BATCH)), &mut results);
        // SAFETY: `AioRequest::new` has found each block writable.
        (count > 0).then(|| (count, unsafe { source.post(self.id, &blocks[..count], &results) }))
    }

    /// Sees the writes that are in the device to their end. The reads' buffers may be gone.
    pub fn finish_writes(&self) {
        let Some(mut state) = self.state.lock() else { return };
        while state.flights.requests().any(AioRequest::writes) {
            state.flights.watch().map(|watch| watch.wait(Duration::MAX));
            while let Some((flight, request)) = state.flights.take_ended() {
                let event = request.writes().then(|| request.land(flight));
                state.done.extend(event);
            }
        }
    }

    pub fn keep(&self, explanation: Explanation) {
        if let Some(mut state) = self.state.lock() {
            state.explanation = Some(explanation);
        }
    }

    pub fn note_given_to_kernel(&self, count: usize) {
        if let Some(mut state) = self.state.lock() {
            state.in_kernel += count;
        }
        self.rouse();
    }

    fn rouse(&self) {
        self.submitted.fetch_add(1, SeqCst);
        if self.idle_threads.load(SeqCst) > 0 {
            futex::wake(&self.submitted, futex::Flags::PRIVATE, i32::MAX as u32).ok();
        }
    }

    /// Waits until none of these descriptors has a request in the device.
    pub fn finish_requests_on(&self, descriptors: &RangeInclusive<c_int>) {
        if let Some(mut state) = self.state.lock() {
            while state.flights.requests().any(|request| descriptors.contains(&request.fd)) {
                state.await_any();
            }
        }
    }

    /// `io_getevents`, with arguments that are in range.
    pub fn collect(
        &self,
        least: usize,
        events: &mut [MaybeUninit<Event>],
        timeout: Option<Duration>,
    ) -> c_int {
        let (started, mut count) = (Instant::now(), 0);
        loop {
            let submitted = self.submitted.load(SeqCst);
            let Some(mut state) = self.state.lock() else { return -libc::EINTR };
            if !state.is_mixed {
                state.waiting_in_kernel += 1;
                drop(state);
                let result = self.ask_kernel(least, events, timeout);
                self.state.lock().iter_mut().for_each(|state| state.waiting_in_kernel -= 1);
                return result;
            }
            let Some(kernel_has_events) = state.ring.map(Ring::has_events) else {
                return -libc::EINVAL;
            };
            state.land_ended();
            for (place, event) in
                events[count..].iter_mut().zip(std::iter::from_fn(|| state.done.pop_front()))
            {
                place.write(event);
                count += 1;
            }
            let (watch, in_kernel) = (state.flights.watch(), state.in_kernel);
            drop(state);
            if count < events.len() && kernel_has_events {
                count +=
                    self.ask_kernel(0, &mut events[count..], Some(Duration::ZERO)).max(0) as usize;
            }

            let left =
                timeout.map_or(Duration::MAX, |timeout| timeout.saturating_sub(started.elapsed()));
            if count >= least || left.is_zero() {
                return count as c_int;
            }
            let outcome = match watch {
                Some(watch) => {
                    if watch.wait(left) {
                        0
                    } else {
                        -libc::EINTR
                    }
                }
                None if in_kernel > 0 => {
                    self.ask_kernel(1, &mut events[count..], Some(left.min(KERNEL_SLICE)))
                }
                None => self.idle(submitted, left.min(IDLE_SLICE)),
            };
            match usize::try_from(outcome) {
                Ok(more) => count += more,
                Err(_) => return if count > 0 { count as c_int } else { outcome },
            }
        }
    }

    fn ask_kernel(
        &self,
        least: usize,
        events: &mut [MaybeUninit<Event>],
        timeout: Option<Duration>,
    ) -> c_int {
        let mut timeout = timeout
            .map(|it| timespec { tv_sec: it.as_secs() as _, tv_nsec: it.subsec_nanos().into() });
        let timeout = timeout.as_mut().map_or(std::ptr::null_mut(), std::ptr::from_mut);
        let (least, most) = (least as c_long, events.len() as c_long);
        // SAFETY: there is room for `most` events.
        let count = unsafe {
            kernel::get_events(self.id, least, most, events.as_mut_ptr().cast(), timeout)
        };
        if let Some(mut state) = self.state.lock() {
            state.in_kernel = state.in_kernel.saturating_sub(count.max(0) as usize);
            if state.in_kernel == 0 && count > 0 {
                state.explanation = None;
            }
        }
        count
    }

    fn idle(&self, submitted: u32, longest: Duration) -> c_int {
        self.idle_threads.fetch_add(1, SeqCst);
        let timeout = longest.try_into().ok();
        let woken =
            futex::wait(&self.submitted, futex::Flags::PRIVATE, submitted, timeout.as_ref());
        self.idle_threads.fetch_sub(1, SeqCst);
        if woken == Err(Errno::INTR) { -libc::EINTR } else { 0 }
    }
}
