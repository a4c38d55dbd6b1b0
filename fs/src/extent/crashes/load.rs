//! A mixed load: direct writes, writes through the daemon, cuts, holes, names, syncs and restarts.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

use fastrand::Rng;
use moneta_abi::control::Answer;
use moneta_abi::table::Rights;
use moneta_abi::{Command, Operation, Status, Tag, memory};
use moneta_block::Pcm;
use moneta_driver::Driver;

use super::common::{FILE, mark};
use super::promises::{File, State, Timeline};
use crate::extent::open::ExtentStore;
use crate::store::{Allocation, ClientKey, HandleId, Ino, ROOT, Rename};
use crate::store::{DirectPath, Store};

const NAMES: [&[u8]; 4] = [b"a", b"b", b"c", b"d"];
const REACH: usize = 30_000;

pub struct Load<'a> {
    driver: Driver,
    files: ExtentStore,
    key: ClientKey,
    handles: BTreeMap<Ino, HandleId>,
    state: State,
    random: &'a mut Rng,
}

/// `None` once the device has failed.
type Done = Option<()>;

impl<'a> Load<'a> {
    pub fn run(
        driver: Driver,
        timeline: &mut Timeline,
        operations: usize,
        random: &'a mut Rng,
    ) -> Done {
        let mut load = Self::mount(driver, State::default(), random)?;
        for index in 1..=operations {
            if index % 40 == 0 {
                load = load.restart(timeline)?;
            }
            let (operation, done) = load.step();
            timeline.note(operation, &load.state, done.is_some());
            done?;
        }
        Some(())
    }

    fn mount(driver: Driver, state: State, random: &'a mut Rng) -> Option<Self> {
        let mut files = ExtentStore::mount(Box::new(Pcm::new(driver.clone()))).ok()?;
        let key = files.attach(1, Default::default()).ok()?.0;
        Some(Self { driver, files, key, handles: BTreeMap::new(), state, random })
    }

    fn restart(mut self, timeline: &mut Timeline) -> Option<Self> {
        self.state.files.values_mut().for_each(|file| file.promised_size = file.data.len());
        let done = self.files.detach(self.key).is_ok() && self.files.unmount().is_ok();
        timeline.note("a clean stop", &self.state, done);
        done.then(|| Self::mount(self.driver, self.state, self.random))?
    }

    /// Each operation changes the expected state first, so that one that fails is on the timeline.
    fn step(&mut self) -> (&'static str, Done) {
        let name = NAMES[self.random.usize(..NAMES.len())];
        let Some(&ino) = self.state.names.get(name) else { return ("create", self.create(name)) };
        let (offset, length) = (self.random.usize(..REACH), self.random.usize(1..9000));
        match self.random.u8(..23) {
            0..6 => ("direct writes", self.write_directly(ino, offset, length)),
            6..10 => ("write", self.write(ino, offset, length)),
            10..12 => ("truncate", self.truncate(ino, offset)),
            12 => ("punch", self.punch(ino, offset, length)),
            13..15 => ("close", self.close(ino)),
            15..17 => ("fsync", self.promise(ino).files.sync(ino).ok()),
            17 => ("rename", self.rename(name)),
            18..21 => ("fallocate", self.preallocate(ino, offset, 4 * length)),
            _ => {
                self.state.names.remove(name);
                (
                    "unlink",
                    self.files
                        .volume
                        .remove(ROOT, name, false)
                        .ok()
                        .and_then(|()| self.close_some_orphans()),
                )
            }
        }
    }

    fn data(&mut self, ino: Ino) -> &mut Vec<u8> {
        Rc::make_mut(&mut self.state.files.get_mut(&ino).unwrap().data)
    }

    fn promise(&mut self, ino: Ino) -> &mut Self {
        self.state.files.entry(ino).and_modify(|file| file.promised_size = file.data.len());
        self
    }

    /// New bytes for a range of a file.
    fn fill(&mut self, ino: Ino, offset: usize, length: usize) -> Vec<u8> {
        let bytes: Vec<u8> = (0..length).map(|_| mark(ino) << 4 | self.random.u8(..16)).collect();
        let data = self.data(ino);
        data.resize(data.len().max(offset + length), 0);
        data[offset..offset + length].copy_from_slice(&bytes);
        bytes
    }

    fn handle(&mut self, ino: Ino) -> HandleId {
        *self
            .handles
            .entry(ino)
            .or_insert_with(|| self.files.open(ino, Rights::READ_WRITE, false).unwrap())
    }

    fn create(&mut self, name: &[u8]) -> Done {
        let ino = self.files.volume.next_ino();
        self.state.names.insert(name.into(), ino);
        self.state.files.insert(ino, File::default());
        self.files.volume.create(ROOT, Some(name), FILE).ok().map(drop)
    }

    fn rename(&mut self, from: &[u8]) -> Done {
        let (to, ino) =
            (NAMES[self.random.usize(..NAMES.len())], self.state.names.remove(from).unwrap());
        self.state.names.insert(to.into(), ino);
        self.files.volume.rename((ROOT, from), (ROOT, to), Rename::Replace).ok()?;
        self.close_some_orphans()
    }

    /// One file may stay open without a name.
    fn close_some_orphans(&mut self) -> Done {
        let is_orphan = |ino: &Ino| !self.state.names.values().any(|named| named == ino);
        let orphans: Vec<Ino> = self.handles.keys().copied().filter(is_orphan).collect();
        orphans.into_iter().rev().skip(1).try_for_each(|ino| self.close(ino))
    }

    fn close(&mut self, ino: Ino) -> Done {
        let handle = self.promise(ino).handle(ino);
        self.handles.remove(&ino);
        self.files.flush(handle, 0).and_then(|()| self.files.release(handle)).ok()
    }

    fn write(&mut self, ino: Ino, offset: usize, length: usize) -> Done {
        let (handle, bytes) = (self.handle(ino), self.fill(ino, offset, length));
        self.files
            .write(handle, offset as u64, &bytes, Default::default())
            .ok()
            .map(|(_, written)| assert_eq!(written, length))
    }

    fn truncate(&mut self, ino: Ino, size: usize) -> Done {
        self.data(ino).resize(size, 0);
        self.promise(ino).files.truncate(ino, size as u64).ok()
    }

    fn punch(&mut self, ino: Ino, offset: usize, length: usize) -> Done {
        self.data(ino).iter_mut().skip(offset).take(length).for_each(|byte| *byte = 0);
        self.files.allocate(ino, offset as u64, length as u64, Allocation::Punch).ok()
    }

    fn preallocate(&mut self, ino: Ino, offset: usize, length: usize) -> Done {
        let data = self.data(ino);
        data.resize(data.len().max(offset + length), 0);
        let how = Allocation::Reserve { keep_size: false };
        self.promise(ino).files.allocate(ino, offset as u64, length as u64, how).ok()
    }

    /// As the library would, with several commands in the device while the daemon logs another file.
    fn write_directly(&mut self, ino: Ino, offset: usize, length: usize) -> Done {
        let (handle, data, channel) =
            (self.handle(ino), self.fill(ino, offset, length), self.files.memory(self.key));
        let Answer::Leased { slot, lease } = self.files.lease(handle, self.key, false).ok()? else {
            panic!()
        };
        let (mut done, mut tags) = (0, Vec::new());
        for tag in Tag::all() {
            let (at, rest) = ((offset + done) as u64, (length - done) as u64);
            let granted = self.files.grant(handle, (self.key, lease), (at, rest), true).ok()?;
            let Answer::Granted { offset: start, length: bytes, address } = granted else {
                panic!()
            };
            let part = rest.min(start + bytes - at).min(3000);
            let command = Command::new(Operation::Write, address + at - start, part).unwrap();
            channel.write(memory::slice(tag), &data[done..][..part as usize]);
            channel.word(memory::status(tag)).store(0, SeqCst);
            channel.word(memory::doorbell(tag)).store(command.0, SeqCst);
            tags.push(tag);
            done += part as usize;
            if done == length {
                break;
            }
        }
        self.files.change_attributes(ROOT, |_| {}).ok()?;
        let has_ended =
            |&tag: &Tag| channel.word(memory::status(tag)).load(SeqCst) == Status::Ok as u64;
        while !tags.iter().all(has_ended) {
            assert!(
                self.driver.lock().step().ok()? || tags.iter().all(has_ended),
                "a direct write failed"
            );
        }
        channel.word(slot.written_end()).fetch_max((offset + length) as u64, SeqCst);
        Some(())
    }
}
