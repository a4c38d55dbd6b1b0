//! Debian's Berkeley DB 5.3, with its default cache. A transaction changes one value, and syncs.
//!
//! It is a library with no benchmark of its own, and is loaded here so that `moneta` runs without
//! it. C reaches its methods through the handles' fields; the `_pp` functions are what those hold.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr::{null, null_mut};
use std::time::Instant;

use libloading::Library;

use super::programs::program;
use super::step::{Method, Phase, Step, VALUE_BYTES};
use crate::Error;
use crate::scratch::output;

pub const CHECKER: &str = "db5.3_verify";
const LIBRARY: &str = "libdb-5.3.so";
const FILE: &CStr = c"test.db";

// From db.h.
const DB_CREATE: u32 = 0x1;
const DB_AUTO_COMMIT: u32 = 0x100;
const DB_INIT_LOCK_LOG_MPOOL_TXN: u32 = 0x100 | 0x200 | 0x400 | 0x2000;
const DB_PRIVATE: u32 = 0x1_0000;

type Handle = *mut c_void;

/// `DBT`.
#[repr(C)]
struct Thing {
    data: *const u8,
    size: u32,
    unused: ([u32; 3], [usize; 2]),
}

impl Thing {
    fn new(bytes: &[u8]) -> Self {
        Self { data: bytes.as_ptr(), size: bytes.len() as u32, unused: Default::default() }
    }
}

/// Calls a function that returns 0 or an error's code.
macro_rules! call {
    ($library:expr, $name:ident($($argument:expr => $type:ty),+)) => {{
        let function = $library.get::<unsafe extern "C" fn($($type),+) -> c_int>(stringify!($name).as_bytes());
        match function.map_err(unusable)?($($argument),+) {
            0 => Ok(()),
            code => Err(Error::Host(format!("Berkeley DB's {} failed with code {code}", stringify!($name)))),
        }
    }};
}

fn unusable(error: libloading::Error) -> Error {
    Error::Host(format!("cannot use {LIBRARY}: {error}. Install libdb5.3"))
}

struct Store {
    library: Library,
    environment: Handle,
    table: Handle,
}

impl Store {
    fn open(dir: &Path, method: Method) -> Result<Self, Error> {
        let home = CString::new(dir.as_os_str().as_bytes()).map_err(std::io::Error::from)?;
        let (mut environment, mut table) = (null_mut(), null_mut());
        // SAFETY: the library runs nothing as it loads, and the calls are as db.h declares them.
        unsafe {
            let library = Library::new(LIBRARY).map_err(unusable)?;
            call!(library, db_env_create(&raw mut environment => *mut Handle, 0 => u32))?;
            let flags = DB_CREATE | DB_INIT_LOCK_LOG_MPOOL_TXN | DB_PRIVATE;
            call!(library, __env_open_pp(environment => Handle, home.as_ptr() => *const c_char, flags => u32, 0 => c_int))?;
            call!(library, db_create(&raw mut table => *mut Handle, environment => Handle, 0 => u32))?;
            call!(library, __db_open_pp(
                table => Handle, null_mut() => Handle, FILE.as_ptr() => *const c_char, null() => *const c_char,
                method as c_int => c_int, DB_CREATE | DB_AUTO_COMMIT => u32, 0 => c_int
            ))?;
            Ok(Self { library, environment, table })
        }
    }

    /// The table was opened with `DB_AUTO_COMMIT`, so this is a transaction.
    fn put(&self, key: &[u8], value: &[u8]) -> Result<(), Error> {
        let (mut key, mut value) = (Thing::new(key), Thing::new(value));
        // SAFETY: the table is open, and the call is as db.h declares it.
        unsafe {
            call!(self.library, __db_put_pp(
                self.table => Handle, null_mut() => Handle, &raw mut key => *mut Thing, &raw mut value => *mut Thing, 0 => u32
            ))
        }
    }

    fn close(self) -> Result<(), Error> {
        // SAFETY: as for `put`, and nothing uses the handles afterwards.
        unsafe {
            call!(self.library, __txn_checkpoint_pp(self.environment => Handle, 0 => u32, 0 => u32, 0 => u32))?;
            call!(self.library, __db_close_pp(self.table => Handle, 0 => u32))?;
            call!(self.library, __env_close_pp(self.environment => Handle, 0 => u32))
        }
    }
}

fn key(row: u64) -> String {
    format!("{row:010}")
}

pub fn run(step: &Step, method: Method) -> Result<f64, Error> {
    let (rows, file) = (step.sizes.rows, step.dir.join(&*FILE.to_string_lossy()));
    match step.phase {
        Phase::Load => {
            fs::create_dir_all(&step.dir)?;
            let text = step.dir.join("rows");
            let pair = |row| format!("{}\n{row:0VALUE_BYTES$}\n", key(row));
            fs::write(&text, (0..rows).map(pair).collect::<String>())?;
            let kind = if method == Method::Hash { "hash" } else { "btree" };
            output(program("db5.3_load").args(["-T", "-t", kind, "-f"]).args([&text, &file]))?;
            fs::remove_file(text)?;
        }
        Phase::Run { seed, .. } => {
            let (store, mut random) =
                (Store::open(&step.dir, method)?, fastrand::Rng::with_seed(seed));
            let (started, mut transactions, mut value) = (Instant::now(), 0, [0; VALUE_BYTES]);
            while started.elapsed() < step.sizes.duration {
                random.fill(&mut value);
                store.put(key(random.u64(..rows)).as_bytes(), &value)?;
                transactions += 1;
            }
            let rate = f64::from(transactions) / started.elapsed().as_secs_f64();
            return store.close().map(|()| rate);
        }
        Phase::Check => drop(output(program(CHECKER).arg(file))?),
    }
    Ok(0.0)
}
