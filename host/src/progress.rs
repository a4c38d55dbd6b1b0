//! Shows how far a long job is. A terminal gets a bar after a second, and a log gets a line every ten.

use std::io::{self, IsTerminal, Read};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

const QUIET: Duration = Duration::from_secs(1);
const TICK: Duration = Duration::from_millis(200);
const LOG_INTERVAL: Duration = Duration::from_secs(10);

/// It ends when it is dropped.
pub struct Progress {
    bar: ProgressBar,
    ticker: Option<(Sender<()>, JoinHandle<()>)>,
}

impl Progress {
    pub fn of_items(doing: &'static str, items: u64) -> Self {
        Self::start(doing, Some(items), "{msg} {wide_bar} {percent}%, {eta} left")
    }

    pub fn of_bytes(doing: &'static str, bytes: Option<u64>) -> Self {
        let bar = "{msg} {wide_bar} {bytes} of {total_bytes}";
        Self::start(doing, bytes, if bytes.is_some() { bar } else { "{msg} {bytes}" })
    }

    pub fn of_unknown_length(doing: &'static str) -> Self {
        Self::start(doing, None, "{msg} {elapsed}")
    }

    fn start(doing: &'static str, length: Option<u64>, template: &str) -> Self {
        let style = ProgressStyle::with_template(template).expect("the template is sound");
        let bar = ProgressBar::with_draw_target(length, ProgressDrawTarget::hidden());
        let bar = bar.with_style(style).with_message(doing);
        let ((stop, stopped), shown) = (mpsc::channel(), bar.clone());
        let tick = move || {
            let (is_terminal, started) = (io::stderr().is_terminal(), Instant::now());
            let pause = if is_terminal { TICK } else { LOG_INTERVAL };
            while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                if !is_terminal {
                    let share =
                        length.map(|length| format!("{}%", 100 * shown.position() / length.max(1)));
                    let done = share
                        .unwrap_or_else(|| format!("{} s so far", started.elapsed().as_secs()));
                    crate::note(format_args!("{}: {done}", shown.message()));
                } else if shown.is_hidden() && started.elapsed() > QUIET {
                    shown.set_draw_target(ProgressDrawTarget::stderr());
                }
                shown.tick();
            }
        };
        let thread = thread::Builder::new().name("progress".into()).spawn(tick);
        Self { bar, ticker: thread.ok().map(|thread| (stop, thread)) }
    }

    pub fn rename(&self, doing: &'static str) {
        self.bar.set_message(doing);
    }

    pub fn advance(&self, items: u64) {
        self.bar.inc(items);
    }

    pub fn reading(&self, input: impl Read) -> impl Read {
        self.bar.wrap_read(input)
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.ticker.take() {
            drop(stop);
            thread.join().ok();
        }
        self.bar.finish_and_clear();
    }
}
