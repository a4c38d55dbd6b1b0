//! What must hold of the metadata as a whole. A mount refuses a volume that fails, and `check` says
//! all that is wrong with it.

use std::collections::HashMap;
use std::ops::Range;

use moneta_abi::BLOCK_BYTES;
use moneta_block::{BlockDevice, raw};
use rustix::fs::FileType;

use super::limits::weight_limit;
use super::metadata::Metadata;
use crate::Error;
use crate::extent::format::{Copies, Log, MAX_FRAME_BYTES, Superblock};
use crate::store::{Ino, ROOT};

/// The rest are only counted.
const MAX_PROBLEMS: usize = 100;
const MAX_PATH_PARTS: usize = 16;
const ONE_BAD_COPY: &str =
    "one copy of the superblock is damaged; a mount rewrites it from the other";

/// What [`check`] found.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Findings {
    /// The image is consistent only if there are none.
    pub problems: Vec<String>,
    /// What a crash has left for the next mount to finish.
    pub unfinished: Vec<String>,
    /// The block device's size, if the array is a raw one. It then has only its header to check.
    pub raw_bytes: Option<u64>,
    pub files: u64,
    pub used_bytes: u64,
    pub free_bytes: u64,
}

impl Findings {
    /// The first problem that a mount would not mend.
    pub fn obstacle(&self) -> Option<&str> {
        self.problems.iter().map(String::as_str).find(|&problem| problem != ONE_BAD_COPY)
    }
}

/// Verifies a file system, and changes nothing. It fails if that cannot even be read.
pub fn check(device: &mut dyn BlockDevice) -> Result<Findings, Error> {
    let mut findings = Findings { raw_bytes: raw::size(device)?, ..Findings::default() };
    if findings.raw_bytes.is_some() {
        return Ok(findings);
    }
    let (log, metadata) = match replay(device) {
        Ok(replayed) => replayed,
        Err(Error::Damaged(problem)) => {
            return Ok(Findings { problems: vec![problem], ..findings });
        }
        Err(error) => return Err(error),
    };
    let superblock = log.superblock();
    let data = superblock.data_blocks(&device.geometry().ranges);
    findings.problems = problems(&metadata, &data);
    match superblock.compare_copies(device)? {
        Copies::Agree => {}
        Copies::Interrupted => findings.unfinished.push("a superblock to write".into()),
        Copies::OneIsDamaged => findings.problems.push(ONE_BAD_COPY.into()),
    }

    let inodes = || metadata.iter().filter(|&(ino, _)| ino != ROOT).map(|(_, inode)| inode);
    let leftovers = [
        (log.length() - superblock.sealed_bytes, "bytes of log since the last clean stop"),
        (
            log.dropped(),
            "changes to names, sizes or extents that will be lost, since the first is torn or damaged",
        ),
        (
            inodes().filter(|inode| inode.names == 0).count() as u64,
            "open files without a name, to remove",
        ),
        (
            inodes().filter(|inode| !inode.is_settled()).count() as u64,
            "files that were being extended, to trim",
        ),
    ];
    let leftovers = leftovers.iter().filter(|(count, _)| *count > 0);
    findings.unfinished.extend(leftovers.map(|(count, what)| format!("{what}: {count}")));

    findings.files = inodes().count() as u64;
    findings.used_bytes = inodes().map(|inode| inode.blocks() * BLOCK_BYTES).sum();
    findings.free_bytes = (data.iter().map(|run| run.len() as u64).sum::<u64>() * BLOCK_BYTES)
        .saturating_sub(findings.used_bytes);
    Ok(findings)
}

pub(super) fn replay(device: &mut dyn BlockDevice) -> Result<(Log, Metadata), Error> {
    let (superblock, mut metadata) = (Superblock::read(device)?, Metadata::default());
    let log = Log::replay(device, superblock, |record| {
        metadata.apply(record)?;
        let fits = metadata.weight() <= weight_limit(&superblock) + MAX_FRAME_BYTES as u64 / 4;
        fits.then_some(()).ok_or("there is more metadata than a checkpoint can hold")
    })?;
    Ok((log, metadata))
}

pub(super) fn problems(metadata: &Metadata, data: &[Range<u32>]) -> Vec<String> {
    if !metadata.get(ROOT).is_ok_and(|root| root.attributes.is_directory()) {
        return vec!["it has no root directory".into()];
    }
    let mut found = misplaced_blocks(metadata, data);
    let reachable = reachable(metadata);
    for (ino, inode) in metadata.iter() {
        let has_entries = inode.entries.as_ref().is_some_and(|entries| !entries.is_empty());
        if ino != ROOT && has_entries && !reachable.contains_key(&ino) {
            found.push(Problem::CutOff(ino));
        }
        if inode.attributes.kind() == FileType::Symlink
            && inode.attributes.size != inode.target.len() as u64
        {
            found.push(Problem::WrongTarget(ino));
        }
    }

    let mut described: Vec<String> =
        found.iter().take(MAX_PROBLEMS).map(|problem| problem.describe(&reachable)).collect();
    described.extend(
        (found.len() > MAX_PROBLEMS).then(|| format!("and {} more", found.len() - MAX_PROBLEMS)),
    );
    described
}

enum Problem {
    Shared(Range<u32>, [Ino; 2]),
    Outside(Range<u32>, Ino),
    CutOff(Ino),
    WrongTarget(Ino),
}

/// One name of each inode that the root leads to, with its directory.
type Names<'a> = HashMap<Ino, (Ino, &'a [u8])>;

fn reachable(metadata: &Metadata) -> Names<'_> {
    let (mut names, mut directories) = (Names::new(), vec![ROOT]);
    while let Some(directory) = directories.pop() {
        let entries = metadata.get(directory).ok().and_then(|inode| inode.entries.as_ref());
        for (_, name, ino) in entries.iter().flat_map(|entries| entries.starting_at(0)) {
            if names.insert(ino, (directory, name)).is_none() {
                directories.push(ino);
            }
        }
    }
    names
}

/// Free space is whatever no file owns, so this verifies that too.
fn misplaced_blocks(metadata: &Metadata, data: &[Range<u32>]) -> Vec<Problem> {
    let runs = metadata.iter().flat_map(|(ino, inode)| inode.runs().map(move |run| (run, ino)));
    let (mut runs, mut found): (Vec<_>, _) = (runs.collect(), Vec::new());
    runs.sort_unstable_by_key(|(run, _)| run.start);
    let (mut reach, mut reacher) = (0, ROOT);
    for (run, ino) in runs {
        if !data.iter().any(|data| data.start <= run.start && run.end <= data.end) {
            found.push(Problem::Outside(run.clone(), ino));
        }
        if run.start < reach {
            found.push(Problem::Shared(run.start..run.end.min(reach), [reacher, ino]));
        }
        (reach, reacher) = (reach, reacher).max((run.end, ino));
    }
    found
}

impl Problem {
    fn describe(&self, names: &Names) -> String {
        let file = |&ino: &Ino| {
            let steps =
                std::iter::successors(names.get(&ino), |(directory, _)| names.get(directory));
            let mut parts: Vec<_> = steps.take(MAX_PATH_PARTS).map(|(_, name)| *name).collect();
            parts.reverse();
            let path = String::from_utf8_lossy(&parts.join(&b'/')).into_owned();
            // Quoting keeps a name's control characters from the terminal.
            if parts.is_empty() {
                format!("inode {ino}")
            } else {
                format!("{path:?} (inode {ino})")
            }
        };
        let blocks = |run: &Range<u32>| format!("blocks {} to {}", run.start, run.end - 1);
        match self {
            Self::Shared(run, [one, other]) => {
                format!("{} belong to both {} and {}", blocks(run), file(one), file(other))
            }
            Self::Outside(run, ino) => {
                format!("{} of {} reach outside the data area", blocks(run), file(ino))
            }
            Self::CutOff(ino) => {
                format!("the directory at {} cannot be reached from the root", file(ino))
            }
            Self::WrongTarget(ino) => {
                format!("the symbolic link {} has lost its target", file(ino))
            }
        }
    }
}
