//! A safe handle on a design that `moneta-verilate` has compiled.

use std::collections::HashMap;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use moneta_abi::CYCLE_NS;

/// `Port` in `model.h`.
#[repr(C)]
#[derive(Clone, Copy)]
struct RawPort {
    name: *const c_char,
    value: *mut c_void,
    bytes: u32,
    bits: u32,
}

unsafe extern "C" {
    fn moneta_model_ports(model: *const c_void, count: *mut usize) -> *const RawPort;
    fn moneta_model_eval(model: *mut c_void);
    fn moneta_model_record(model: *mut c_void, path: *const c_char) -> bool;
    fn moneta_model_dump(model: *mut c_void, time: u64);
    fn moneta_model_delete(model: *mut c_void);
}

/// A design's `moneta_new_NAME`.
pub type Constructor = unsafe extern "C" fn(seed: c_int) -> *mut c_void;

/// Makes a [`Model`] of the design whose constructor is named, from a seed for its RAMs' contents.
#[macro_export]
macro_rules! model {
    ($constructor:ident, $seed:expr) => {{
        unsafe extern "C" {
            fn $constructor(seed: ::std::ffi::c_int) -> *mut ::std::ffi::c_void;
        }
        let seed = $seed;
        // SAFETY: only `moneta-verilate` defines symbols with these names.
        unsafe { $crate::verilated::Model::new($constructor, seed) }
    }};
}

/// A port of a [`Model`], of up to 128 bits.
#[derive(Clone, Copy, Debug)]
pub struct Pin(usize);

/// An instance of a design with an input called `clock`.
pub struct Model {
    instance: *mut c_void,
    ports: Vec<RawPort>,
    names: HashMap<&'static [u8], Pin>,
    clock: Pin,
    cycles: u64,
    recording: bool,
    /// It has gated clocks, and so counts both edges of `clock`.
    is_gated: bool,
}

// SAFETY: the instance is single-threaded, owns its context, and is reached only through `self`.
unsafe impl Send for Model {}

impl Model {
    /// # Safety
    /// `constructor` must be one that `moneta-verilate` generated.
    pub unsafe fn new(constructor: Constructor, seed: u64) -> Self {
        // Verilator takes a seed of 0 to mean "choose one".
        let seed = (seed % c_int::MAX as u64) as c_int + 1;
        let mut count = 0;
        // SAFETY: the constructor returns a live instance, which owns `count` ports.
        let (instance, ports) = unsafe {
            let instance = constructor(seed);
            let ports = moneta_model_ports(instance, &raw mut count);
            (instance, std::slice::from_raw_parts(ports, count).to_vec())
        };
        // SAFETY: the names are string literals.
        let name = |port: &RawPort| unsafe { CStr::from_ptr(port.name) }.to_bytes();
        let names = ports.iter().map(name).zip((0..).map(Pin)).collect();
        let mut model = Self {
            instance,
            ports,
            names,
            clock: Pin(0),
            cycles: 0,
            recording: false,
            is_gated: false,
        };
        model.clock = model.pin("clock");
        model.is_gated = model.find("leap").is_some();
        (0..count).for_each(|pin| model.set(Pin(pin), 0));
        model
    }

    /// An instance of the design in a shared library from `moneta_verilate::shared_model`.
    pub fn load(path: &Path, seed: u64) -> Result<Self, libloading::Error> {
        // SAFETY: such a library has this constructor, and is never unloaded.
        unsafe {
            let library = Box::leak(Box::new(libloading::Library::new(path)?));
            Ok(Self::new(*library.get::<Constructor>(b"moneta_new_shared")?, seed))
        }
    }

    pub fn find(&self, name: &str) -> Option<Pin> {
        self.names.get(name.as_bytes()).copied()
    }

    /// Panics if there is no such port: the name comes from the program, never from a user.
    pub fn pin(&self, name: &str) -> Pin {
        self.find(name).unwrap_or_else(|| panic!("the design has no port {name}"))
    }

    #[inline]
    pub fn get(&self, pin: Pin) -> u128 {
        let RawPort { value, bytes, .. } = self.ports[pin.0];
        // SAFETY: `value` points to `bytes` bytes of the instance, which is not running.
        unsafe {
            match bytes {
                1 => value.cast::<u8>().read().into(),
                2 => value.cast::<u16>().read().into(),
                4 => value.cast::<u32>().read().into(),
                8 => value.cast::<u64>().read().into(),
                16 => value.cast::<u128>().read_unaligned(),
                _ => panic!("no port has {bytes} bytes"),
            }
        }
    }

    #[inline]
    pub fn is_high(&self, pin: Pin) -> bool {
        let RawPort { value, bytes, .. } = self.ports[pin.0];
        // SAFETY: as in `get`.
        if bytes == 1 { unsafe { value.cast::<u8>().read() != 0 } } else { self.get(pin) != 0 }
    }

    /// Bits above the port's width are dropped.
    #[inline]
    pub fn set(&mut self, pin: Pin, to: u128) {
        let RawPort { value, bytes, bits, .. } = self.ports[pin.0];
        let to = to & (u128::MAX >> (128 - bits));
        // SAFETY: as in `get`.
        unsafe {
            match bytes {
                1 => value.cast::<u8>().write(to as u8),
                2 => value.cast::<u16>().write(to as u16),
                4 => value.cast::<u32>().write(to as u32),
                8 => value.cast::<u64>().write(to as u64),
                16 => value.cast::<u128>().write_unaligned(to),
                _ => panic!("no port has {bytes} bytes"),
            }
        }
    }

    /// Lets the outputs follow the inputs, before the next edge.
    pub fn settle(&mut self) {
        self.evaluate(if self.is_gated { self.is_high(self.clock).into() } else { 0 });
    }

    /// Ends the cycle. Unless the design is gated, call [`settle`](Self::settle) first.
    pub fn rise(&mut self) {
        self.evaluate((!self.is_gated || !self.is_high(self.clock)).into());
        self.cycles += 1;
    }

    /// One rising edge of another clock.
    pub fn pulse(&mut self, clock: Pin) {
        for level in [0, 1] {
            self.set(clock, level);
            // SAFETY: as in `evaluate`.
            unsafe { moneta_model_eval(self.instance) };
        }
    }

    fn evaluate(&mut self, clock: u64) {
        self.set(self.clock, clock.into());
        // SAFETY: the instance is live, and `&mut self` keeps others away from it.
        unsafe {
            moneta_model_eval(self.instance);
            if self.recording {
                moneta_model_dump(self.instance, self.cycles * CYCLE_NS + clock * CYCLE_NS / 2);
            }
        }
    }

    /// Lets time pass with the clock stopped.
    pub fn skip_to(&mut self, cycle: u64) {
        self.cycles = self.cycles.max(cycle);
    }

    /// The time, in cycles.
    pub fn cycles(&self) -> u64 {
        self.cycles
    }

    /// Writes every signal to an FST file from now until the model is dropped. Each half cycle may
    /// then be evaluated only once.
    pub fn record(&mut self, path: &Path) -> io::Result<()> {
        // Verilator would abort on a file that it cannot create.
        std::fs::File::create(path)?;
        let path = CString::new(path.as_os_str().as_bytes())?;
        // SAFETY: the instance is live, and the path outlives the call.
        self.recording = unsafe { moneta_model_record(self.instance, path.as_ptr()) };
        if self.recording {
            Ok(())
        } else {
            Err(io::Error::other("this model was compiled without waveforms"))
        }
    }
}

impl Drop for Model {
    fn drop(&mut self) {
        // SAFETY: the instance is live, and is not used again.
        unsafe { moneta_model_delete(self.instance) }
    }
}
