//! A client that uses its channel without the library's manners.

use std::fs::File;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use moneta_abi::control::{Answer, Call};
use moneta_abi::{Command, Operation, SharedMemory, Status, Tag, memory};
use moneta_userlib::Client;
use moneta_userlib::internal::call;
use rustix::io::Errno;

pub struct Hostile {
    client: Client,
    pub mount: File,
}

impl Hostile {
    pub fn new(mount: &Path) -> Self {
        let mount = File::open(mount).unwrap();
        Self { client: Client::attach(&mount).unwrap(), mount }
    }

    pub fn region(&self) -> &SharedMemory {
        self.client.raw().unwrap().0
    }

    pub fn key(&self) -> u64 {
        self.client.raw().unwrap().1
    }

    /// Asks for the extent at `offset`, and returns its addresses.
    pub fn grant(
        &self,
        file: &File,
        offset: u64,
        write: bool,
    ) -> Result<std::ops::Range<u64>, Errno> {
        let key = self.key();
        let Answer::Leased { lease, .. } = call(file.as_fd(), Call::Lease { key })? else {
            panic!("no lease")
        };
        match call(file.as_fd(), Call::Grant { key, lease, offset, length: 1, write })? {
            Answer::Granted { address, length, .. } => Ok(address..address + length),
            answer => panic!("{answer:?}"),
        }
    }

    pub fn ring(&self, tag: Tag, word: u64) {
        self.region().word(memory::status(tag)).store(0, SeqCst);
        self.region().word(memory::doorbell(tag)).store(word, SeqCst);
    }

    pub fn wake(&self) {
        call(self.mount.as_fd(), Call::Wake).unwrap();
    }

    /// Rings up to 64 commands at once, and waits for them.
    pub fn run_all(&self, commands: &[Command]) -> Vec<Status> {
        Tag::all().zip(commands).for_each(|(tag, command)| self.ring(tag, command.0));
        self.wake();
        let started = Instant::now();
        let status = |tag| loop {
            match Status::from_code(self.region().word(memory::status(tag)).load(SeqCst)).unwrap() {
                Status::Pending => assert!(started.elapsed() < Duration::from_secs(120)),
                status => return status,
            }
            std::thread::sleep(Duration::from_micros(50));
        };
        Tag::all().take(commands.len()).map(status).collect()
    }

    pub fn run(&self, operation: Operation, address: u64, length: u64) -> Status {
        self.run_all(&[Command::new(operation, address, length).unwrap()])[0]
    }

    pub fn buffer(&self) -> Vec<u8> {
        let mut bytes = vec![0; memory::BUFFER_BYTES];
        self.region().read(0, &mut bytes);
        bytes
    }
}
