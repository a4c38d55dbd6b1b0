//! Making and naming files so that no image is lost by it.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use moneta_image::ImageError;

/// Refuses to let an output file replace an image.
pub fn check_output(path: &Path) -> Result<()> {
    ensure!(
        !moneta_image::is_image(path),
        "{} is an image. Name another file for the output",
        path.display()
    );
    Ok(())
}

/// The same for several, which must also differ.
pub fn check_outputs(paths: &[&Option<PathBuf>]) -> Result<()> {
    let mut seen = Vec::new();
    for path in paths.iter().copied().flatten() {
        check_output(path)?;
        let whole = std::path::absolute(path)?;
        ensure!(
            !seen.contains(&whole),
            "{} is named for two outputs. Give each its own file",
            path.display()
        );
        seen.push(whole);
    }
    Ok(())
}

/// `fill` gets an empty file, and the path that it will have. The file gets that name only once it is
/// whole, so a failure leaves whatever was there.
pub fn create_file<T>(
    path: &Path,
    replace: bool,
    fill: impl FnOnce(fs::File, &Path) -> Result<T>,
) -> Result<T> {
    let exists = || ImageError::Exists(path.to_owned());
    let (path, _unused_until_replaced) = match fs::symlink_metadata(path) {
        Ok(_) if !replace => return Err(exists().into()),
        Ok(_) => {
            let lock = moneta_image::lock(path)?;
            (path.canonicalize()?, Some(lock))
        }
        Err(_) => (path.to_owned(), None),
    };
    let cannot = || format!("cannot create {}", path.display());
    let folder =
        path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    // Whoever can read the image can read every file in it, whatever their modes say.
    let draft = tempfile::Builder::new()
        .prefix(".moneta-")
        .permissions(Permissions::from_mode(0o600))
        .tempfile_in(folder);
    ensure!(
        folder.is_dir(),
        "{}: there is no folder {}. Make it first",
        cannot(),
        folder.display()
    );
    let draft = draft.map_err(|error| io::Error::from(error.kind())).with_context(cannot)?;

    let filled = fill(draft.as_file().try_clone()?, &path)?;
    match if replace { draft.persist(&path) } else { draft.persist_noclobber(&path) } {
        Err(failed) if failed.error.kind() == io::ErrorKind::AlreadyExists => Err(exists().into()),
        Err(failed) => Err(failed.error).with_context(cannot),
        Ok(_) => fs::File::open(folder)
            .and_then(|folder| folder.sync_all())
            .map(|()| filled)
            .with_context(cannot),
    }
}
