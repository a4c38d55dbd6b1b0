//! The ELF objects that are loaded into the process.

use std::ffi::{CStr, c_int, c_void};
use std::slice;

use libc::{Elf64_Phdr, dl_phdr_info};

/// An entry of a dynamic section, and the tags of its table of names.
#[repr(C)]
struct Dynamic {
    tag: i64,
    value: usize,
}
const DT_STRTAB: i64 = 5;
const DT_STRSZ: i64 = 10;

/// The loader keeps it loaded while this exists.
pub struct Object<'a>(&'a dl_phdr_info);

/// Whether any object passes a test, which must not load or unload one.
pub fn any<F: FnMut(Object) -> bool>(mut test: F) -> bool {
    unsafe extern "C" fn visit<F: FnMut(Object) -> bool>(
        object: *mut dl_phdr_info,
        _: usize,
        test: *mut c_void,
    ) -> c_int {
        // SAFETY: the loader describes an object that it has loaded, and passes the test back.
        unsafe { (*test.cast::<F>())(Object(&*object)).into() }
    }
    // SAFETY: the function has the signature that the loader expects.
    unsafe { libc::dl_iterate_phdr(Some(visit::<F>), (&raw mut test).cast()) != 0 }
}

/// It grows whenever an object is loaded or unloaded.
pub fn changes() -> u64 {
    let mut changes = 0;
    any(|Object(first)| {
        changes = first.dlpi_adds + first.dlpi_subs;
        true
    });
    changes
}

pub fn contains(text: &[u8], part: &[u8]) -> bool {
    text.windows(part.len()).any(|window| window == part)
}

impl Object<'_> {
    pub fn base(&self) -> u64 {
        self.0.dlpi_addr
    }

    /// Empty for the program itself.
    pub fn path(&self) -> &CStr {
        // SAFETY: the loader gives each object a name.
        unsafe { CStr::from_ptr(self.0.dlpi_name) }
    }

    pub fn headers(&self) -> &[Elf64_Phdr] {
        // SAFETY: the loader has mapped them.
        unsafe { slice::from_raw_parts(self.0.dlpi_phdr, self.0.dlpi_phnum.into()) }
    }

    pub fn holds(&self, address: *const c_void) -> bool {
        let inside = (address as u64).wrapping_sub(self.base());
        self.headers().iter().any(|it| (it.p_vaddr..it.p_vaddr + it.p_memsz).contains(&inside))
    }

    pub fn is_this_library(&self) -> bool {
        static HERE: u8 = 0;
        self.holds((&raw const HERE).cast())
    }

    /// The names of all that it imports and exports.
    pub fn names(&self) -> Option<&[u8]> {
        let base = self.base() as usize;
        let section = self.headers().iter().find(|header| header.p_type == libc::PT_DYNAMIC)?;
        // SAFETY: the loader has mapped all that the headers lead to.
        unsafe {
            let entries: &[Dynamic] = slice::from_raw_parts(
                (base + section.p_vaddr as usize) as *const _,
                section.p_memsz as usize / size_of::<Dynamic>(),
            );
            let value = |tag| Some(entries.iter().find(|entry| entry.tag == tag)?.value);
            // The loader relocates the entry unless the section is read-only.
            let table = value(DT_STRTAB).map(|at| if at < base { base + at } else { at })?;
            Some(slice::from_raw_parts(table as *const u8, value(DT_STRSZ)?))
        }
    }
}
