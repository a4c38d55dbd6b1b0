//! What the files should hold after each operation, and what a crash may therefore leave.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use moneta_abi::BLOCK_BYTES;
use moneta_image::history::History;

use super::common::{BALLAST, Crash, FREE_BLOCKS, mark};
use crate::extent::open::ExtentStore;
use crate::store::{Ino, ROOT};

#[derive(Clone, Default)]
pub struct File {
    pub data: Rc<Vec<u8>>,
    /// Its growth up to here has been promised, by a sync or a close.
    pub promised_size: usize,
}

#[derive(Clone, Default)]
pub struct State {
    pub names: BTreeMap<Vec<u8>, Ino>,
    pub files: BTreeMap<Ino, File>,
}

/// The state after one operation.
pub struct Moment {
    state: State,
    operation: &'static str,
    is_sync: bool,
    /// How long the history was when it returned. `None` if it never did.
    ended_at: Option<usize>,
}

pub struct Timeline {
    history: History,
    moments: Vec<Moment>,
}

impl Timeline {
    pub fn new(history: History) -> Self {
        let first = Moment {
            state: State::default(),
            operation: "nothing",
            is_sync: true,
            ended_at: Some(0),
        };
        Self { history, moments: vec![first] }
    }

    pub fn note(&mut self, operation: &'static str, state: &State, has_returned: bool) {
        let ended_at = has_returned.then(|| self.history.events().len());
        let is_sync = ["fsync", "a clean stop"].contains(&operation);
        self.moments.push(Moment { state: state.clone(), operation, is_sync, ended_at });
    }

    fn returned_by(&self, position: usize) -> usize {
        self.moments.partition_point(|moment| moment.ended_at.is_some_and(|end| end <= position))
    }

    pub fn doing(&self, position: usize) -> Option<&'static str> {
        self.moments.get(self.returned_by(position)).map(|moment| moment.operation)
    }

    /// From the last moment that must survive, to the operation that was under way.
    pub fn allowed(&self, crash: Crash, position: usize) -> &[Moment] {
        let returned = self.returned_by(position);
        let survives = |moment: &Moment| crash == Crash::Power || moment.is_sync;
        let first = self.moments[..returned].iter().rposition(survives).unwrap();
        &self.moments[first..self.moments.len().min(returned + 1)]
    }
}

/// The names are those of one allowed moment, and each byte is from one. Every file writes bytes of
/// its own, so another's would show.
pub fn verify(files: &mut ExtentStore, crash: Crash, allowed: &[Moment], ballast: &[u8]) {
    let volume = &mut files.volume;
    let entries = volume.entries(ROOT).unwrap().starting_at(0);
    let mut names: BTreeMap<Vec<u8>, Ino> =
        entries.map(|(_, name, ino)| (name.into(), ino)).collect();
    assert!(
        volume.read(names.remove(BALLAST).unwrap(), 0, u64::MAX).unwrap() == ballast,
        "old data has changed"
    );
    assert!(allowed.iter().any(|moment| moment.state.names == names), "{names:?}");

    let (inodes, mut blocks): (BTreeSet<Ino>, _) = (names.into_values().collect(), 0);
    for &ino in &inodes {
        let versions: Vec<&File> =
            allowed.iter().filter_map(|moment| moment.state.files.get(&ino)).collect();
        let found = volume.read(ino, 0, u64::MAX).unwrap();
        let least = versions.iter().map(|file| file.promised_size).min().unwrap();
        let most = versions.iter().map(|file| file.data.len()).max().unwrap();
        assert!(
            (least..=most).contains(&found.len()),
            "inode {ino} has {} bytes, not {least} to {most}",
            found.len()
        );
        for (at, &byte) in found.iter().enumerate() {
            // Growth may show before its data. What a truncation cuts off must not turn to zeros first.
            let was_beyond = |pair: &[&File]| pair[0].data.len() <= at && at < pair[1].data.len();
            let is_allowed = versions.iter().any(|file| file.data.get(at) == Some(&byte))
                || byte == 0 && versions.windows(2).any(was_beyond);
            assert!(is_allowed, "inode {ino} has {byte:#x} at {at}");
        }
        let owned = volume.inode(ino).unwrap().blocks();
        assert!(
            owned <= (found.len() as u64).div_ceil(BLOCK_BYTES),
            "inode {ino} keeps blocks beyond its end"
        );
        blocks += owned;

        volume.truncate(ino, found.len() as u64 + 2 * BLOCK_BYTES).unwrap();
        let is_own = |byte| crash == Crash::Host && byte >> 4 == mark(ino);
        let tail = volume.read(ino, found.len() as u64, u64::MAX).unwrap();
        assert!(
            tail.into_iter().all(|byte| byte == 0 || is_own(byte)),
            "inode {ino} is extended with old bytes"
        );
    }
    assert_eq!(volume.space_usage().free_blocks + blocks, FREE_BLOCKS, "blocks have leaked");
}
