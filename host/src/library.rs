//! Finds the preload library, or unpacks the copy that travels inside the command.

use std::env;
use std::fs::{self, Metadata, Permissions};
use std::hash::{DefaultHasher, Hasher};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::StatVfsMountFlags;
use rustix::process::geteuid;

const NAME: &str = "libmoneta_preload.so";

/// A path that `LD_PRELOAD` can hold. `carried` is the command's own copy.
pub fn path(carried: &[u8]) -> Result<PathBuf> {
    let program = env::current_exe().context("cannot find this program's own path")?;
    let packaged = program.ancestors().nth(2).map(|prefix| prefix.join("lib/moneta").join(NAME));
    let mut installed = [program.with_file_name(NAME)].into_iter().chain(packaged);
    if let Some(path) = installed.find(|path| is_as_safe_as(&program, path) && is_expressible(path))
    {
        return Ok(path);
    }
    let mut problems = String::new();
    for cache in caches() {
        match unpack(carried, &cache) {
            Ok(path) => return Ok(path),
            Err(error) => problems += &format!("\n  {}: {error:#}", cache.display()),
        }
    }
    bail!(
        "there is no safe place to unpack the preload library:{problems}\n\
         Set XDG_CACHE_HOME to a folder that only you can change"
    )
}

/// Whether it is a file that only those can have put there who could replace the program too.
fn is_as_safe_as(program: &Path, library: &Path) -> bool {
    let Ok(owner) = program.metadata().map(|about| about.uid()) else { return false };
    let is_safe = |about: Metadata| !about.is_symlink() && is_guarded_for(owner, &about);
    let mut own_parts = library.ancestors().take_while(|part| !program.starts_with(part));
    library.is_file() && own_parts.all(|part| part.symlink_metadata().is_ok_and(is_safe))
}

/// Spaces and colons separate the items of `LD_PRELOAD`, and the loader expands `$`.
fn is_expressible(path: &Path) -> bool {
    !path.as_os_str().as_encoded_bytes().iter().any(|byte| b" :$".contains(byte))
}

/// Root's home is closed to the users that its commands may switch to.
fn caches() -> impl Iterator<Item = PathBuf> {
    let named = |name| env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let usual = if geteuid().is_root() {
        Some("/var/cache".into())
    } else {
        named("HOME").map(|home| home.join(".cache"))
    };
    let own = named("XDG_CACHE_HOME").into_iter().chain(usual).map(|cache| cache.join("moneta"));
    own.chain([format!("/var/tmp/moneta-{}", geteuid().as_raw()).into()])
}

fn unpack(carried: &[u8], cache: &Path) -> Result<PathBuf> {
    let mut hasher = DefaultHasher::new();
    hasher.write(carried);
    let folder = own_folder(&cache.join(format!("{:016x}", hasher.finish())))?;
    ensure!(is_expressible(&folder), "LD_PRELOAD cannot express a space, a colon or a dollar sign");
    let flags = rustix::fs::statvfs(&folder)?.f_flag;
    ensure!(!flags.contains(StatVfsMountFlags::NOEXEC), "it is mounted with noexec");

    let path = folder.join(NAME);
    let is_sound = |about: Metadata| about.is_file() && is_guarded(&about);
    if !(path.symlink_metadata().is_ok_and(is_sound) && fs::read(&path)? == carried) {
        let mut draft = tempfile::NamedTempFile::new_in(&folder)?;
        draft.write_all(carried)?;
        draft.as_file().set_permissions(Permissions::from_mode(0o644))?;
        draft.persist(&path)?;
    }
    Ok(path)
}

fn is_guarded(about: &Metadata) -> bool {
    is_guarded_for(geteuid().as_raw(), about)
}

/// Only root and one user can change it. In a sticky folder, others can only add names of their own.
fn is_guarded_for(user: u32, about: &Metadata) -> bool {
    let is_sticky = about.is_dir() && about.mode() & libc::S_ISVTX != 0;
    [0, user].contains(&about.uid()) && (about.mode() & 0o022 == 0 || is_sticky)
}

/// Makes a folder that no other user can change or move, and returns its path without links.
fn own_folder(path: &Path) -> Result<PathBuf> {
    if let (Err(_), Some(parent), Some(name)) =
        (path.symlink_metadata(), path.parent(), path.file_name())
    {
        let new = own_folder(parent)?.join(name);
        match fs::DirBuilder::new().mode(0o755).create(&new) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
            // Whatever the umask, a command that switches users must still reach the library.
            made => made.and_then(|()| fs::set_permissions(&new, Permissions::from_mode(0o755)))?,
        }
    }
    let real = path.canonicalize()?;
    for folder in real.ancestors().collect::<Vec<_>>().into_iter().rev() {
        let about = folder.symlink_metadata()?;
        ensure!(
            about.is_dir() && is_guarded(&about),
            "another user can change {}",
            folder.display()
        );
    }
    Ok(real)
}
