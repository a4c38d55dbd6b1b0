use std::io;
use std::path::{Path, PathBuf};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ImageError {
    #[error("{}: {error}", path.display())]
    Io { path: PathBuf, error: io::Error },
    #[error("{} cannot grow: {error}. The image is sparse and is intact: make room on the host's disk, and serve it again", path.display())]
    Full { path: PathBuf, error: io::Error },
    #[error("{} does not exist. Make it with `moneta format`", .0.display())]
    Missing(PathBuf),
    #[error("{} already exists. Give --force to replace it and lose its contents", .0.display())]
    Exists(PathBuf),
    #[error("{} is not a Moneta image. Check the name, or make an image with `moneta format`", .0.display())]
    NotAnImage(PathBuf),
    #[error("{} is a node of a cluster. Use `moneta cluster` with the cluster's file", .0.display())]
    IsNode(PathBuf),
    #[error("{} is an array of its own, not a node of a cluster. Name another image for the node", .0.display())]
    IsNoNode(PathBuf),
    #[error("{} holds NAND flash, and this needs an image of PCM. Serve flash with `moneta flash serve`", .0.display())]
    IsFlash(PathBuf),
    #[error("{} holds PCM, and this needs an image of flash. Make one with `moneta format --media slc`", .0.display())]
    IsNoFlash(PathBuf),
    #[error(transparent)]
    Flash(moneta_abi::nand::SpecError),
    #[error("{} is not a regular file. Name a file for the image", .0.display())]
    NotAFile(PathBuf),
    #[error("{} is in use. Stop the moneta that has it open, or use the directory that it serves", .0.display())]
    InUse(PathBuf),
    #[error("{} has format version {version}, and this moneta reads up to {newest}. Use a newer moneta", path.display())]
    Newer { path: PathBuf, version: u32, newest: u32 },
    #[error("{} is damaged: {what}. Restore it from a copy", path.display())]
    Damaged { path: PathBuf, what: &'static str },
    #[error("an array of {0} bytes is not possible. Choose from 4 MiB to 64 GiB")]
    Size(u64),
    #[error("an array with {0} controllers is not possible. Choose from 1 to 8")]
    Controllers(usize),
    #[error("controller {controller} reached for word {word:#x}, beyond its media")]
    Beyond { controller: usize, word: u64 },
}

pub fn io_error(path: &Path) -> impl Fn(io::Error) -> ImageError {
    |error| ImageError::Io { path: path.to_owned(), error }
}
