use std::io::{self, Write};

/// Says something on standard error, if that is still open.
pub fn note(message: impl std::fmt::Display) {
    writeln!(io::stderr(), "moneta: {message}").ok();
}

/// Prints a result. A reader that has gone, such as `head`, is no error.
pub fn print(result: impl std::fmt::Display) -> anyhow::Result<()> {
    match writeln!(io::stdout(), "{result}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            anyhow::bail!("cannot write the output: {error}")
        }
        _ => Ok(()),
    }
}

/// Shows what Moneta's own crates log, as notes.
pub fn log_to_stderr() {
    if log::set_logger(&Notes).is_ok() {
        log::set_max_level(log::LevelFilter::Info);
    }
}

struct Notes;

impl log::Log for Notes {
    fn enabled(&self, metadata: &log::Metadata) -> bool {
        metadata.target().starts_with("moneta")
    }

    fn log(&self, record: &log::Record) {
        if self.enabled(record.metadata()) {
            note(record.args());
        }
    }

    fn flush(&self) {}
}
