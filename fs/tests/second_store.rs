//! The front mounts any store. This one keeps a flat directory of files in memory.

use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::SystemTime;

use moneta_abi::table::Rights;
use moneta_fs::store::*;
use moneta_fs::{Fault, Outcome, Server};

/// A handle is its file's inode number, and so is its position in the directory.
#[derive(Default)]
struct Memory {
    names: BTreeMap<Ino, Vec<u8>>,
    contents: Vec<Vec<u8>>,
}

const FIRST_FILE: Ino = ROOT + 1;
const BROKEN: &[u8] = b"broken";

impl Memory {
    fn file(&mut self, ino: Ino) -> &mut Vec<u8> {
        &mut self.contents[(ino - FIRST_FILE) as usize]
    }
}

impl Store for Memory {
    fn stat(&mut self, ino: Ino) -> Outcome<Stat> {
        let (kind, size) =
            if ino == ROOT { (libc::S_IFDIR, 0) } else { (libc::S_IFREG, self.file(ino).len()) };
        let time = SystemTime::UNIX_EPOCH;
        Ok(Stat {
            mode: kind | 0o777,
            uid: 0,
            gid: 0,
            rdev: 0,
            links: 1,
            size: size as u64,
            allocated_bytes: size as u64,
            accessed: time,
            modified: time,
            changed: time,
        })
    }

    fn set_attributes(&mut self, ino: Ino, change: AttributeChange) -> Outcome<()> {
        change.size.into_iter().for_each(|size| self.file(ino).resize(size as usize, 0));
        Ok(())
    }

    fn pin(&mut self, _: Ino) -> Outcome<()> {
        Ok(())
    }

    fn unpin(&mut self, _: Ino, _: u64) -> Outcome<()> {
        Ok(())
    }

    fn lookup(&self, _: Ino, name: &[u8]) -> Outcome<Ino> {
        if name == BROKEN {
            return Err(Fault::Io("its cells have worn out".into()));
        }
        self.names.iter().find(|(_, own)| *own == name).map(|(&ino, _)| ino).ok_or(Fault::NOENT)
    }

    fn create(&mut self, directory: Ino, name: Option<&[u8]>, _: NewInode) -> Outcome<Ino> {
        let ino = self.next_position(directory)?;
        self.contents.push(Vec::new());
        self.names.extend(name.map(|name| (ino, name.into())));
        Ok(ino)
    }

    fn remove(&mut self, directory: Ino, name: &[u8], _: bool) -> Outcome<()> {
        self.lookup(directory, name).map(|ino| drop(self.names.remove(&ino)))
    }

    fn rename(
        &mut self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        _: Rename,
        _: Option<(u32, u32)>,
    ) -> Outcome<()> {
        self.lookup(from.0, from.1).map(|ino| drop(self.names.insert(ino, to.1.into())))
    }

    fn parent(&self, _: Ino) -> Outcome<Ino> {
        Ok(ROOT)
    }

    fn next_position(&self, _: Ino) -> Outcome<u64> {
        Ok(FIRST_FILE + self.contents.len() as u64)
    }

    fn list(
        &self,
        _: Ino,
        positions: Range<u64>,
        add: &mut dyn FnMut(DirectoryEntry) -> bool,
    ) -> Outcome<()> {
        for (&ino, name) in self.names.range(positions) {
            if !add(DirectoryEntry { position: ino, name, ino, mode: libc::S_IFREG }) {
                break;
            }
        }
        Ok(())
    }

    fn open(&mut self, ino: Ino, _: Rights, _: bool) -> Outcome<HandleId> {
        Ok(ino)
    }

    fn read(&mut self, handle: HandleId, offset: u64, length: u64) -> Outcome<Vec<u8>> {
        Ok(self.file(handle).iter().skip(offset as usize).take(length as usize).copied().collect())
    }

    fn write(
        &mut self,
        handle: HandleId,
        offset: u64,
        data: &[u8],
        _: WriteOptions,
    ) -> Outcome<(u64, usize)> {
        let (file, range) = (self.file(handle), offset as usize..offset as usize + data.len());
        file.resize(file.len().max(range.end), 0);
        file[range].copy_from_slice(data);
        Ok((offset, data.len()))
    }

    fn release(&mut self, _: HandleId) -> Outcome<()> {
        Ok(())
    }

    fn sync(&mut self, _: Ino) -> Outcome<()> {
        Ok(())
    }

    fn sync_all(&mut self) -> Outcome<()> {
        Ok(())
    }

    fn is_sync_due(&self) -> bool {
        false
    }

    fn space_usage(&self) -> SpaceUsage {
        SpaceUsage { blocks: 77, free_blocks: 1, files: 1, free_files: 1 }
    }

    fn unmount(&mut self) -> Outcome<()> {
        Ok(())
    }
}

struct Recorder(std::sync::Mutex<Vec<String>>);

impl log::Log for Recorder {
    fn enabled(&self, metadata: &log::Metadata) -> bool {
        metadata.target().starts_with("moneta")
    }

    fn log(&self, record: &log::Record) {
        let line = self.enabled(record.metadata()).then(|| record.args().to_string());
        self.0.lock().unwrap().extend(line);
    }

    fn flush(&self) {}
}

#[test]
fn a_store_with_no_device_is_served_and_the_cause_of_its_io_error_is_logged_once() {
    static LOG: Recorder = Recorder(std::sync::Mutex::new(Vec::new()));
    log::set_logger(&LOG).unwrap();
    log::set_max_level(log::LevelFilter::Error);
    let dir = tempfile::tempdir().unwrap();
    let store = Box::new(Memory::default());
    let server = Server::start(store, Path::new("memory"), dir.path(), &[], || ()).unwrap();
    let path = |name: &str| dir.path().join(name);

    for name in ["a", "b", "c"] {
        fs::write(path(name), name).unwrap();
    }
    fs::File::options().write(true).open(path("a")).unwrap().write_all_at(b"z", 2).unwrap();
    fs::rename(path("a"), path("d")).unwrap();
    fs::remove_file(path("b")).unwrap();
    let names = fs::read_dir(dir.path()).unwrap().map(|entry| entry.unwrap().file_name());
    assert_eq!(names.collect::<Vec<_>>(), ["d", "c"]);
    assert_eq!(fs::read(path("d")).unwrap(), b"a\0z");
    assert_eq!(rustix::fs::statvfs(dir.path()).unwrap().f_blocks, 77);
    assert_eq!(fs::hard_link(path("c"), path("e")).unwrap_err().raw_os_error(), Some(libc::EPERM));

    for _ in 0..2 {
        assert_eq!(fs::read(path("broken")).unwrap_err().raw_os_error(), Some(libc::EIO));
    }
    assert!(matches!(&LOG.0.lock().unwrap()[..], [line] if line.ends_with("have worn out")));
    server.stop().unwrap();
}
