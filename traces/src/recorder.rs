//! Writes a device's requests as a trace, in version 3 of fio's log format.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::sync::Arc;
use std::time::Instant;

use moneta_abi::{Command, Operation};
use moneta_driver::Driver;
use parking_lot::Mutex;

struct Log {
    file: BufWriter<File>,
    started: Instant,
    /// The requests so far, or the first failure to write one.
    outcome: io::Result<u64>,
}

impl Log {
    fn add(&mut self, command: Command) {
        let action = match command.operation() {
            Operation::Read => "read",
            Operation::Write => "write",
            Operation::Zero => "trim",
            _ => return,
        };
        if let Ok(count) = self.outcome {
            let (time, address, bytes) =
                (self.started.elapsed().as_micros(), command.address(), command.length());
            self.outcome =
                writeln!(self.file, "{time} moneta {action} {address} {bytes}").map(|()| count + 1);
        }
    }
}

/// Records each command that succeeds, on any channel, at the wall-clock time at which it ends.
pub struct Recorder {
    driver: Driver,
    log: Arc<Mutex<Log>>,
}

impl Recorder {
    pub fn start(driver: Driver, file: File) -> Self {
        let mut file = BufWriter::with_capacity(1 << 16, file);
        let outcome =
            file.write_all(b"fio version 3 iolog\n0 moneta add\n0 moneta open\n").map(|()| 0);
        let log = Arc::new(Mutex::new(Log { file, started: Instant::now(), outcome }));
        let shared = Arc::clone(&log);
        driver.lock().observe(Some(Arc::new(move |command| shared.lock().add(command))));
        Self { driver, log }
    }

    /// Returns how many requests it wrote.
    pub fn finish(self) -> io::Result<u64> {
        self.driver.lock().observe(None);
        let log = &mut *self.log.lock();
        let count = std::mem::replace(&mut log.outcome, Ok(0))?;
        writeln!(log.file, "{} moneta close", log.started.elapsed().as_micros())?;
        log.file.flush().map(|()| count)
    }
}
