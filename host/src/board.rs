//! A board's memory is volatile, so an image is loaded into it at the start and saved at the stop.
//!
//! In between, the board holds the only current copy, and a label in it says whose. So a daemon that
//! was killed, or could not save, loses nothing while the board has power: the next one resumes.
//! A marker beside the image outlasts the label, and so shows when the board has lost its contents.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use moneta_abi::command::MAX_LENGTH;
use moneta_abi::media::LINE_BYTES;
use moneta_block::ImageDevice;
use moneta_config::show_size;
use moneta_driver::Device;
use moneta_fs::SPARE_BYTES;
use moneta_image::Image;
use tempfile::NamedTempFile;

const LABEL_MAGIC: &str = "MONETALB";
const LABEL_BYTES: usize = (SPARE_BYTES.end - SPARE_BYTES.start) as usize;

/// Each damaged copy may be the only one of some data, so none replaces another.
const MAX_DAMAGED_COPIES: usize = 100;

fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

fn marker(path: &Path) -> PathBuf {
    beside(path, ".on-board")
}

/// An image whose contents are on a board.
pub struct Loaded {
    /// It keeps other monetas away from the file.
    image: Image,
    path: PathBuf,
}

/// Names an image as it is now, and ends with its path for people to read.
fn label(path: &Path) -> Result<String> {
    let about = fs::metadata(path)?;
    let mut label = format!(
        "{LABEL_MAGIC}{} {}.{}\n{}",
        about.ino(),
        about.mtime(),
        about.mtime_nsec(),
        path.display()
    );
    while label.len() > LABEL_BYTES {
        label.pop();
    }
    Ok(label)
}

fn write_label(device: &mut Device, label: &str) -> Result<()> {
    let mut bytes = label.as_bytes().to_vec();
    bytes.resize(LABEL_BYTES, 0);
    Ok(device.write(SPARE_BYTES.start, &bytes)?)
}

/// Whether the board already holds what has this label. Anything else that is unsaved is refused.
fn holds(device: &mut Device, wanted: Option<&str>, overwrite: bool) -> Result<bool> {
    let mut bytes = [0; LABEL_BYTES];
    device.read(SPARE_BYTES.start, &mut bytes)?;
    let found = String::from_utf8_lossy(&bytes);
    let Some((stamp, whose)) = found
        .strip_prefix(LABEL_MAGIC)
        .and_then(|rest| rest.trim_end_matches('\0').split_once('\n'))
    else {
        return Ok(false);
    };
    match wanted.and_then(|label| label.strip_prefix(LABEL_MAGIC)?.split_once('\n')) {
        _ if overwrite => Ok(false),
        Some((its_stamp, _)) if its_stamp == stamp => Ok(true),
        _ => bail!(
            "the board holds unsaved changes to {whose:?}. Serve that image, as it was, to save them, or give --overwrite-board to lose them"
        ),
    }
}

/// Calls `work` on each piece of an array, behind a progress bar.
fn in_pieces(
    what: &'static str,
    bytes: u64,
    mut work: impl FnMut(u64, usize) -> Result<()>,
) -> Result<()> {
    let style = ProgressStyle::with_template(
        "moneta: {msg} {wide_bar} {binary_bytes} of {binary_total_bytes}, {eta} left",
    )?;
    let bar = ProgressBar::new(bytes)
        .with_style(style)
        .with_message(what)
        .with_finish(ProgressFinish::AndClear);
    for start in (0..bytes).step_by(MAX_LENGTH as usize) {
        bar.set_position(start);
        work(start, MAX_LENGTH.min(bytes - start) as usize)?;
    }
    Ok(())
}

fn copy_in(image: &Image, device: &mut Device) -> Result<()> {
    let (needed, room) = (image.shape().capacity(), device.geometry().capacity);
    ensure!(
        needed <= room,
        "the image has {}, and the board only {}. Use a smaller --size",
        show_size(needed),
        show_size(room)
    );
    in_pieces("loading", needed, |start, length| {
        let data = image.read_array(start..start + length as u64)?;
        let is_blank = |line: &[u8]| line.iter().all(|&byte| byte == 0);
        // Zeros need not cross the link.
        let (lines, mut at): (Vec<_>, _) =
            (data.chunks(LINE_BYTES as usize).map(is_blank).collect(), 0);
        for run in lines.chunk_by(|one, other| one == other) {
            let (address, run_bytes) = (start + at as u64, run.len() * LINE_BYTES as usize);
            if run[0] {
                device.zero(address..address + run_bytes as u64)
            } else {
                device.write(address, &data[at..at + run_bytes])
            }?;
            at += run_bytes;
        }
        Ok(())
    })
}

/// Loads an image that will not be saved.
pub fn load_scratch(image: &Image, device: &mut Device, overwrite: bool) -> Result<()> {
    holds(device, None, overwrite)?;
    copy_in(image, device)
}

impl Loaded {
    pub fn new(image: Image, path: &Path, device: &mut Device, overwrite: bool) -> Result<Self> {
        let path = path.canonicalize()?;
        let label = label(&path)?;
        let marker = marker(&path);
        if holds(device, Some(&label), overwrite)? {
            crate::note(format_args!(
                "the board still holds unsaved changes to {}, and goes on from them",
                path.display()
            ));
        } else {
            if marker.exists() && !overwrite {
                crate::note(format_args!(
                    "warning: {} was never saved from its last time on a board, and this board does not hold it. It has lost power or its memory, or is another board. Going on from the image as it was last saved",
                    path.display()
                ));
            }
            copy_in(&image, device)
                .with_context(|| format!("cannot load {} into the board", path.display()))?;
            write_label(device, &label)?;
        }
        // It must outlast a loss of power, which is what it is there to show.
        match File::create_new(&marker) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            made => made.and_then(|_| sync_folder(&path)),
        }
        .with_context(|| {
            format!(
                "cannot create {}. Keep the image in a folder that you can write",
                marker.display()
            )
        })?;
        Ok(Self { image, path })
    }

    /// The image is replaced only by a copy that is whole, stable and consistent.
    pub fn save(self, device: &mut Device) -> Result<()> {
        let name = self.path.display();
        let unsaved = || {
            format!(
                "{name} has not been saved, and is as it was. Serve it again before the board loses power, and its changes will be kept"
            )
        };
        let (draft, problem) = self.copy_out(device).with_context(unsaved)?;
        if let Some(problem) = problem {
            let kept = self.keep_damaged(draft).with_context(unsaved)?;
            bail!(
                "what the board holds is damaged: {problem}. It has been kept as {}, and {name} is as it was. To go on from {name}, give --overwrite-board",
                kept.display()
            );
        }
        draft.persist(&self.path).map_err(|failed| failed.error).with_context(unsaved)?;
        fs::remove_file(marker(&self.path)).ok();
        sync_folder(&self.path).with_context(|| format!("cannot sync the folder of {name}"))?;
        write_label(device, "")
    }

    fn keep_damaged(&self, mut draft: NamedTempFile) -> Result<PathBuf> {
        for count in 1..=MAX_DAMAGED_COPIES {
            let number = if count == 1 { String::new() } else { format!("-{count}") };
            let kept = beside(&self.path, &format!(".damaged{number}"));
            match draft.persist_noclobber(&kept) {
                Ok(_) => return Ok(sync_folder(&kept).map(|()| kept)?),
                Err(failed) if failed.error.kind() == ErrorKind::AlreadyExists => {
                    draft = failed.file
                }
                Err(failed) => return Err(failed.error.into()),
            }
        }
        bail!(
            "what the board holds is damaged, and there are too many .damaged copies. Remove some"
        )
    }

    /// A stable copy of the board, and what would keep it from being served.
    fn copy_out(&self, device: &mut Device) -> Result<(NamedTempFile, Option<String>)> {
        let folder = self.path.parent().context("it has no folder")?;
        let draft = tempfile::Builder::new().prefix(".moneta-").tempfile_in(folder)?;
        let mut copy = Image::create(draft.reopen()?, &self.path, self.image.shape())?;
        copy.take_wear_from(&self.image)?;
        in_pieces("saving", copy.shape().capacity(), |start, length| {
            let mut data = vec![0; length];
            device.read(start, &mut data)?;
            if start == 0 {
                data[SPARE_BYTES.start as usize..SPARE_BYTES.end as usize].fill(0);
            }
            let mut lines =
                (start..).step_by(LINE_BYTES as usize).zip(data.chunks(LINE_BYTES as usize));
            Ok(lines.try_for_each(|(at, line)| {
                if line.iter().any(|&byte| byte != 0) { copy.write_array(at, line) } else { Ok(()) }
            })?)
        })?;
        copy.flush()?;
        let problem = match moneta_fs::check(&mut ImageDevice::new(&copy)) {
            Ok(findings) => findings.obstacle().map(String::from),
            Err(error @ moneta_fs::Error::Image(_)) => return Err(error.into()),
            Err(moneta_fs::Error::Damaged(problem)) => Some(problem),
            Err(_) => Some("it has no header that this moneta knows".into()),
        };

        let about = fs::metadata(&self.path)?;
        draft.as_file().set_permissions(about.permissions())?;
        // Only root can give a file away, and only root would need to.
        std::os::unix::fs::fchown(draft.as_file(), Some(about.uid()), Some(about.gid())).ok();
        Ok((draft, problem))
    }
}

fn sync_folder(of: &Path) -> std::io::Result<()> {
    File::open(of.with_file_name(""))?.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Loads a new image into a model, flips bits there, and saves it.
    fn save_with_flips(path: &Path, addresses: &[u64]) -> Result<()> {
        let shape = moneta_image::shape_for(moneta_image::MIN_BYTES, 2).unwrap();
        let model = |image| {
            let model = moneta_model::Model::computing(image).unwrap();
            Device::open(Box::new(model), &Default::default()).unwrap()
        };
        let format = |file, path: &Path| {
            let device = model(Image::create(file, path, shape)?);
            Ok(moneta_fs::format(&mut moneta_block::Pcm::from(device))?)
        };
        crate::files::create_file(path, true, format).unwrap();
        let mut board = model(Image::scratch(shape).unwrap());
        let loaded = Loaded::new(Image::open(path).unwrap(), path, &mut board, false).unwrap();
        assert!(marker(path).exists());
        for &address in addresses {
            let mut byte = [0];
            board.read(address, &mut byte).unwrap();
            board.write(address, &[byte[0] ^ 1]).unwrap();
        }
        loaded.save(&mut board)
    }

    #[test]
    fn damaged_contents_are_kept_beside_the_image_unless_a_mount_would_mend_them() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("a.img");
        let problems = |name: &str| {
            let image = Image::open(&folder.path().join(name)).unwrap();
            moneta_fs::check(&mut ImageDevice::new(&image)).unwrap().problems.concat()
        };
        for name in ["a.img.damaged", "a.img.damaged-2"] {
            let said = save_with_flips(&path, &[50, 8192 + 50]).unwrap_err().to_string();
            assert!(said.contains(&format!("{name}, and")), "{said}");
            assert_eq!([problems(name), problems("a.img")], ["neither superblock is valid", ""]);
        }
        save_with_flips(&path, &[50]).unwrap();
        assert!(problems("a.img").contains("a mount rewrites it") && !marker(&path).exists());
    }
}
