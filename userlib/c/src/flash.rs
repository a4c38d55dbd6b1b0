//! The flash library's three levels.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ffi::{CStr, CString, OsStr, c_char, c_int, c_void};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;

use moneta_abi::nand::{Fault, Outcome, Request};
use moneta_block::Operation;
use moneta_flash::ftl::{Cleaning, FtlKind};
use moneta_flash::library::{Functions, Policies, Policy, Raw, TenantOptions};
use moneta_flash::{Error, Result};

use crate::errno::{free, keeping_errno};

/// A tenant of `moneta flash serve`, at one level of the flash library. It is for one thread at a time.
///
/// At the raw and function levels, an address is a block's number times the bytes of a block, plus an
/// offset. A call that belongs to another level fails with -ENOTSUP.
pub struct Flash {
    level: Level,
    /// For each request in flight: the program's token, and where a read's data goes.
    requests: HashMap<u64, (*mut c_void, *mut u8)>,
    next_request: u64,
}

enum Level {
    Raw(Box<Raw>),
    Function(Box<Functions>),
    Policy(Policies),
}

/// Zeros give the defaults. All but `level` are only for a tenant that is new.
#[repr(C)]
pub struct FlashOptions {
    /// "raw", which is the default, "function" or "policy".
    pub level: *const c_char,
    /// At least this much. The default is a quarter of the dies, or all that are free on `channels`.
    pub bytes: u64,
    /// And this share more, such as 0.25.
    pub spare: f64,
    /// A bit for each channel that its dies may be on. The default is all.
    pub channels: u64,
}

/// Blocks are numbered die by die, and the dies channel by channel. None is bad.
#[repr(C)]
pub struct FlashGeometry {
    pub channels: u32,
    /// On each channel.
    pub dies: u32,
    /// In each die.
    pub blocks: u32,
    /// In each block.
    pub pages: u32,
    pub page_bytes: u32,
    pub spare_bytes: u32,
}

thread_local! {
    static LAST_ERROR: RefCell<CString> = RefCell::default();
}

struct Failure(c_int, String);

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let code = match &error {
            Error::NoFreeBlock => libc::ENOSPC,
            Error::Failed(
                _,
                Outcome::Fault(Fault::NotErased | Fault::OutOfOrder | Fault::Unaligned),
            )
            | Error::Refused(_)
            | Error::Impossible(_) => libc::EINVAL,
            Error::Server(error) => match error.kind() {
                std::io::ErrorKind::Other => libc::EPERM,
                std::io::ErrorKind::PermissionDenied => libc::EACCES,
                _ => libc::ENOTCONN,
            },
            _ => libc::EIO,
        };
        Self(code, error.to_string())
    }
}

type Attempt<T> = std::result::Result<T, Failure>;

fn invalid(problem: &str) -> Failure {
    Failure(libc::EINVAL, problem.into())
}

fn given<T>(pointer: Option<T>) -> Attempt<T> {
    pointer.ok_or_else(|| invalid("a pointer is null"))
}

fn other_level() -> Failure {
    Failure(libc::ENOTSUP, "that call is for another level. Attach with that level".into())
}

fn note(Failure(code, text): Failure) -> c_int {
    LAST_ERROR.set(CString::new(text).unwrap_or_default());
    -code
}

fn attempt(work: impl FnOnce() -> Attempt<c_int>) -> c_int {
    keeping_errno(|| work().unwrap_or_else(note))
}

fn done<T>(result: Result<T>) -> Attempt<c_int> {
    Ok(result.map(|_| 0)?)
}

/// # Safety
/// The pointer is null, or to a string that outlives the result.
unsafe fn text<'a>(pointer: *const c_char) -> Option<&'a OsStr> {
    // SAFETY: the caller vouches for it.
    (!pointer.is_null()).then(|| OsStr::from_bytes(unsafe { CStr::from_ptr(pointer) }.to_bytes()))
}

/// # Safety
/// The pointer is null, or to that many bytes, which outlive the result.
unsafe fn bytes<'a>(data: *const c_void, length: usize) -> Attempt<&'a [u8]> {
    let is_possible = !data.is_null() && length <= isize::MAX as usize;
    // SAFETY: the caller vouches for it.
    given(is_possible.then(|| unsafe { std::slice::from_raw_parts(data.cast(), length) }))
}

/// # Safety
/// `to` has room for the data.
unsafe fn copy_out(data: &[u8], to: *mut u8) {
    if !data.is_empty() {
        // SAFETY: the caller vouches for it, and the data is ours.
        unsafe { to.copy_from_nonoverlapping(data.as_ptr(), data.len()) };
    }
}

impl Flash {
    fn with_raw<T>(&mut self, work: impl FnOnce(&mut Raw) -> T) -> T {
        match &mut self.level {
            Level::Raw(raw) => work(raw),
            Level::Function(functions) => work(functions.raw_mut()),
            Level::Policy(policies) => work(&mut policies.raw()),
        }
    }

    fn raw(&mut self) -> Attempt<&mut Raw> {
        if let Level::Raw(raw) = &mut self.level { Ok(raw) } else { Err(other_level()) }
    }

    fn functions(&mut self) -> Attempt<&mut Functions> {
        if let Level::Function(it) = &mut self.level { Ok(it) } else { Err(other_level()) }
    }

    fn policies(&mut self) -> Attempt<&mut Policies> {
        if let Level::Policy(it) = &mut self.level { Ok(it) } else { Err(other_level()) }
    }

    /// An address and a length, as a block and its bytes. What is too large stays so.
    fn in_block(&mut self, address: u64, length: usize) -> (u32, Range<u32>) {
        let block_bytes = self.with_raw(|raw| raw.geometry().block_bytes());
        let (narrow, start) =
            (|wide: u64| wide.try_into().unwrap_or(u32::MAX), address % block_bytes);
        (narrow(address / block_bytes), start as u32..narrow(start.saturating_add(length as u64)))
    }

    /// Without a token, it waits and returns the data.
    fn read(&mut self, address: u64, length: usize, token: Option<u64>) -> Result<Vec<u8>> {
        let ((block, part), range) = (self.in_block(address, length), span(address, length));
        match (&mut self.level, token) {
            (Level::Raw(raw), None) => return raw.read(block, part),
            (Level::Function(functions), None) => return functions.read(block, part),
            (Level::Policy(policies), None) => return policies.read(range),
            (Level::Raw(raw), Some(token)) => raw.submit_read(block, part, token)?,
            (Level::Function(functions), Some(token)) => {
                functions.submit_read(block, part, token)?
            }
            (Level::Policy(policies), Some(token)) => {
                policies.submit(Operation::Read, range, &[], token)?
            }
        }
        Ok(Vec::new())
    }

    fn write(&mut self, address: u64, data: &[u8], token: Option<u64>) -> Attempt<c_int> {
        let ((block, part), page_bytes) =
            (self.in_block(address, 0), self.with_raw(|raw| raw.geometry().page_bytes));
        let page = part.start / page_bytes;
        done(match (&mut self.level, token) {
            (Level::Policy(policies), None) => policies.write(address, data),
            (Level::Policy(policies), Some(token)) => {
                policies.submit(Operation::Write, span(address, data.len()), data, token)
            }
            _ if !part.start.is_multiple_of(page_bytes) => {
                return Err(invalid("a write at this level starts on a page"));
            }
            (Level::Raw(raw), None) => raw.write(block, page, data),
            (Level::Function(functions), None) => functions.write(block, page, data),
            (Level::Raw(raw), Some(token)) => raw.submit_write(block, page, data.into(), token),
            (Level::Function(functions), Some(token)) => {
                functions.submit_write(block, page, data.into(), token)
            }
        })
    }

    fn submit(
        &mut self,
        request: (*mut c_void, *mut u8),
        start: impl FnOnce(&mut Self, u64) -> Attempt<c_int>,
    ) -> Attempt<c_int> {
        self.next_request += 1;
        start(self, self.next_request)?;
        self.requests.insert(self.next_request, request);
        Ok(0)
    }

    fn next(&mut self, waits: bool) -> Result<Option<(u64, Result<Vec<u8>>)>> {
        let completed = match &mut self.level {
            Level::Raw(raw) => {
                if waits {
                    raw.wait()?
                } else {
                    raw.poll()?
                }
            }
            Level::Function(functions) => {
                if waits {
                    functions.wait()?
                } else {
                    functions.poll()?
                }
            }
            Level::Policy(policies) => {
                let done = if waits { policies.wait()? } else { policies.poll()? };
                return Ok(done.map(|done| (done.token, done.result.map_err(Error::from))));
            }
        };
        Ok(completed.map(|done| (done.token, done.into_result())))
    }
}

fn span(address: u64, length: usize) -> Range<u64> {
    address..address.saturating_add(length as u64)
}

/// The cause and the remedy of this thread's last failure of a `moneta_flash_` call. It lasts until the next.
#[unsafe(no_mangle)]
pub extern "C" fn moneta_flash_error() -> *const c_char {
    LAST_ERROR.with_borrow(|text| text.as_ptr())
}

/// Takes a tenant's channel, and makes the tenant if it is new. `options` may be null.
/// -ENOTCONN: no server is there. -EPERM: the server declined.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn moneta_flash_attach(
    socket: *const c_char,
    name: *const c_char,
    options: Option<&FlashOptions>,
    flash: Option<&mut *mut Flash>,
) -> c_int {
    attempt(|| {
        // SAFETY: the caller vouches for the strings.
        let [socket, name, level] = [socket, name, options.map_or(std::ptr::null(), |it| it.level)]
            .map(|it| unsafe { text(it) });
        let (place, mut tenant) =
            (given(flash)?, TenantOptions::new(&given(name)?.to_string_lossy())?);
        if let Some(&FlashOptions { bytes, spare, channels, .. }) = options {
            tenant =
                tenant.spare(spare).channels((0..u64::BITS).filter(|bit| channels >> bit & 1 == 1));
            tenant = if bytes == 0 { tenant } else { tenant.bytes(bytes) };
        }
        let attach = || Ok::<_, Failure>(tenant.attach(given(socket)?)?);
        let level = match level.map(OsStr::as_bytes) {
            None | Some(b"raw") => Level::Raw(Box::new(attach()?)),
            Some(b"function") => Level::Function(Box::new(Functions::new(attach()?)?)),
            Some(b"policy") => Level::Policy(Policies::new(attach()?)?),
            _ => return Err(invalid("the levels are raw, function and policy")),
        };
        *place =
            Box::into_raw(Box::new(Flash { level, requests: HashMap::new(), next_request: 0 }));
        Ok(0)
    })
}

/// Lets all work end, makes it durable, and frees `flash`, also if that fails. The tenant keeps its dies.
#[unsafe(no_mangle)]
pub extern "C" fn moneta_flash_close(mut flash: Option<Box<Flash>>) -> c_int {
    let result = attempt(|| {
        let Some(flash) = &mut flash else { return Ok(0) };
        while flash.next(true)?.is_some() {}
        flash.policies().map_or(Ok(()), Policies::close)?;
        done(flash.with_raw(Raw::flush))
    });
    free(flash);
    result
}

#[unsafe(no_mangle)]
pub extern "C" fn moneta_flash_get_geometry(
    flash: Option<&mut Flash>,
    geometry: Option<&mut FlashGeometry>,
) -> c_int {
    attempt(|| {
        let moneta_abi::nand::Geometry {
            channels,
            dies,
            blocks,
            pages,
            page_bytes,
            spare_bytes,
            ..
        } = given(flash)?.with_raw(|raw| raw.geometry());
        *given(geometry)? =
            FlashGeometry { channels, dies, blocks, pages, page_bytes, spare_bytes };
        Ok(0)
    })
}

/// Reads bytes of one block, or of one range. -EIO: the flash has lost them.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn moneta_flash_read(
    flash: Option<&mut Flash>,
    address: u64,
    data: *mut c_void,
    length: usize,
) -> c_int {
    attempt(|| {
        let read = given(flash.filter(|_| !data.is_null()))?.read(address, length, None)?;
        // SAFETY: the caller vouches for `length` bytes, which is what a read returns.
        unsafe { copy_out(&read, data.cast()) };
        Ok(0)
    })
}

/// Writes bytes of one block, or of one range. In a block they start on its next page, and their last page is filled up.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn moneta_flash_write(
    flash: Option<&mut Flash>,
    address: u64,
    data: *const c_void,
    length: usize,
) -> c_int {
    // SAFETY: the caller vouches for the memory.
    attempt(|| given(flash)?.write(address, unsafe { bytes(data, length) }?, None))
}

/// Starts a read. `data` must last until `moneta_flash_collect` has returned the token.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn moneta_flash_submit_read(
    flash: Option<&mut Flash>,
    address: u64,
    data: *mut c_void,
    length: usize,
    token: *mut c_void,
) -> c_int {
    let start = |flash: &mut Flash, id| done(flash.read(address, length, Some(id)));
    attempt(|| given(flash.filter(|_| !data.is_null()))?.submit((token, data.cast()), start))
}

/// Starts a write, of a copy of the data.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn moneta_flash_submit_write(
    flash: Option<&mut Flash>,
    address: u64,
    data: *const c_void,
    length: usize,
    token: *mut c_void,
) -> c_int {
    // SAFETY: the caller vouches for the memory.
    let start =
        |flash: &mut Flash, id| flash.write(address, unsafe { bytes(data, length) }?, Some(id));
    attempt(|| given(flash)?.submit((token, std::ptr::null_mut()), start))
}

/// Returns 1 with the token of a request that has ended, and 0 or a negative errno as its result.
/// It returns 0 if none has ended or, with `waits`, if there is none. Without `waits` it makes no system call.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn moneta_flash_collect(
    flash: Option<&mut Flash>,
    waits: c_int,
    token: Option<&mut *mut c_void>,
    result: Option<&mut c_int>,
) -> c_int {
    attempt(|| {
        let (flash, token, result) = (given(flash)?, given(token)?, given(result)?);
        let Some((id, outcome)) = flash.next(waits != 0)? else { return Ok(0) };
        let data;
        (*token, data) = flash.requests.remove(&id).expect("each request ends once");
        // SAFETY: a read's memory has lasted until now, and a write returns no data.
        *result = outcome
            .map(|read| unsafe { copy_out(&read, data) })
            .map_or_else(|it| note(it.into()), |()| 0);
        Ok(1)
    })
}

/// Makes every write that has ended survive a power cut, and a crash of the host.
#[unsafe(no_mangle)]
pub extern "C" fn moneta_flash_flush(flash: Option<&mut Flash>) -> c_int {
    attempt(|| {
        let flash = given(flash)?;
        done(if let Level::Policy(policies) = &mut flash.level {
            policies.flush()
        } else {
            flash.with_raw(Raw::flush)
        })
    })
}

/// Sets a value of the tenant's root record, atomically and durably.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn moneta_flash_set_root(
    flash: Option<&mut Flash>,
    name: *const c_char,
    data: *const c_void,
    length: usize,
) -> c_int {
    attempt(|| {
        // SAFETY: the caller vouches for both.
        let (name, value) = unsafe { (given(text(name))?.to_string_lossy(), bytes(data, length)?) };
        done(given(flash)?.with_raw(|raw| raw.set_root(&name, value)))
    })
}

/// Copies up to `length` bytes of such a value, and returns its whole length. -ENOENT: there is none.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn moneta_flash_get_root(
    flash: Option<&mut Flash>,
    name: *const c_char,
    data: *mut c_void,
    length: usize,
) -> c_int {
    attempt(|| {
        // SAFETY: the caller vouches for the string.
        let name = given(unsafe { text(name) })?.to_string_lossy();
        let value = given(flash.filter(|_| !data.is_null()))?.with_raw(Raw::root)?.remove(&*name);
        let value = value
            .ok_or_else(|| Failure(libc::ENOENT, format!("the root record has no {name:?}")))?;
        // SAFETY: the caller vouches for `length` bytes.
        unsafe { copy_out(&value[..length.min(value.len())], data.cast()) };
        Ok(value.len() as c_int)
    })
}

/// Raw level. Reads any bytes of a page and its spare area.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn moneta_flash_read_page(
    flash: Option<&mut Flash>,
    block: u32,
    page: u32,
    column: u32,
    data: *mut c_void,
    length: u32,
) -> c_int {
    attempt(|| {
        let raw = given(flash.filter(|_| !data.is_null()))?.raw()?;
        let read = raw.run(Request::Read { block, page, column, length }, &[])?;
        // SAFETY: the caller vouches for `length` bytes, which is what a read returns.
        unsafe { copy_out(&read, data.cast()) };
        Ok(0)
    })
}

/// Raw level. Programs a page, with all or none of its spare area.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn moneta_flash_program_page(
    flash: Option<&mut Flash>,
    block: u32,
    page: u32,
    data: *const c_void,
    length: u32,
) -> c_int {
    let request = Request::Program { block, page, length };
    // SAFETY: the caller vouches for the memory.
    attempt(|| done(given(flash)?.raw()?.run(request, unsafe { bytes(data, length as usize) }?)))
}

/// Raw level.
#[unsafe(no_mangle)]
pub extern "C" fn moneta_flash_erase(flash: Option<&mut Flash>, block: u32) -> c_int {
    attempt(|| done(given(flash)?.raw()?.erase(block)))
}

/// Raw and function levels. Returns the pages that a block has been given, and stores its erase count unless `erases` is null.
/// -ENOENT: at the function level, it is not allocated.
#[unsafe(no_mangle)]
pub extern "C" fn moneta_flash_block_state(
    flash: Option<&mut Flash>,
    block: u32,
    erases: Option<&mut u32>,
) -> c_int {
    attempt(|| {
        let flash = given(flash)?;
        let (pages, count) = if let Level::Function(functions) = &flash.level {
            let pages = functions
                .written(block)
                .ok_or(Failure(libc::ENOENT, "the block is not allocated".into()))?;
            (pages, functions.erases()[block as usize])
        } else {
            let states = flash.raw()?.states(block..block.saturating_add(1))?;
            states
                .first()
                .map(|state| (state.write_pointer, state.erases))
                .ok_or(Error::NoBlock(block))?
        };
        erases.into_iter().for_each(|erases| *erases = count);
        Ok(pages as c_int)
    })
}

/// Function level. Stores the number of an empty block of a channel, or of any if that is negative.
/// Returns how many more can be allocated. -ENOSPC: none is free.
#[unsafe(no_mangle)]
pub extern "C" fn moneta_flash_allocate(
    flash: Option<&mut Flash>,
    channel: c_int,
    block: Option<&mut u32>,
) -> c_int {
    attempt(|| {
        let (functions, block) = (given(flash)?.functions()?, given(block)?);
        *block = functions.allocate(channel.try_into().ok())?;
        Ok(functions.room() as c_int)
    })
}

/// Function level. Frees a block, which is erased in the background.
#[unsafe(no_mangle)]
pub extern "C" fn moneta_flash_trim_block(flash: Option<&mut Flash>, block: u32) -> c_int {
    attempt(|| done(given(flash)?.functions()?.trim(block)))
}

/// Function level. Copies a block in use to the most worn free one of its die, if that has had at least `gap` more
/// erases. Returns how many more, or 0 if nothing moved. The program then maps `to`, and trims `from`.
#[unsafe(no_mangle)]
pub extern "C" fn moneta_flash_level_wear(
    flash: Option<&mut Flash>,
    gap: u32,
    from: Option<&mut u32>,
    to: Option<&mut u32>,
) -> c_int {
    attempt(|| {
        let (functions, from, to) = (given(flash)?.functions()?, given(from)?, given(to)?);
        functions.set_wear_gap(gap);
        let Some(moved) = functions.level_wear()? else { return Ok(0) };
        (*from, *to) = (moved.from, moved.to);
        Ok(moved.spread as c_int)
    })
}

/// Function level. Keeps a share of the blocks unallocated, such as 0.25. -EINVAL: too many are allocated.
#[unsafe(no_mangle)]
pub extern "C" fn moneta_flash_set_spare(flash: Option<&mut Flash>, spare: f64) -> c_int {
    attempt(|| done(given(flash)?.functions()?.set_spare(spare)))
}

/// Policy level. Gives a range of whole pages a mapping ("page", "dftl", or "fast" to map blocks), a cleaning policy
/// ("greedy" or "cost-benefit") and a spare share. A range that exists keeps its data.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn moneta_flash_define(
    flash: Option<&mut Flash>,
    begin: u64,
    end: u64,
    mapping: *const c_char,
    cleaning: *const c_char,
    spare: f64,
) -> c_int {
    attempt(|| {
        // SAFETY: the caller vouches for the strings.
        let [mapping, cleaning] =
            [mapping, cleaning].map(|it| unsafe { text(it) }.and_then(OsStr::to_str));
        let mut policy = Policy::page_mapped();
        policy.mapping = mapping
            .and_then(FtlKind::named)
            .ok_or_else(|| invalid("the mappings are page, dftl and fast"))?;
        policy.cleaning = match cleaning {
            Some("greedy") => Cleaning::Greedy,
            Some("cost-benefit") => Cleaning::CostBenefit,
            _ => return Err(invalid("the cleaning policies are greedy and cost-benefit")),
        };
        policy.spare = spare;
        done(given(flash)?.policies()?.define(begin..end, policy))
    })
}

/// Policy level. The bytes then read as zeros, and cleaning need not keep them.
#[unsafe(no_mangle)]
pub extern "C" fn moneta_flash_trim(
    flash: Option<&mut Flash>,
    address: u64,
    length: usize,
) -> c_int {
    attempt(|| done(given(flash)?.policies()?.trim(span(address, length))))
}
