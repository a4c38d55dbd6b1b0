//! What a waiting command can be woken by: a signal, or the end of the daemon that it runs.

use std::ffi::c_int;
use std::sync::mpsc::{self, Receiver, Sender};

use anyhow::{Context, Result};
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithOrigin;
use signal_hook::low_level::siginfo::Cause;

pub enum Event {
    /// `from_terminal`: the kernel sent it, to the whole process group.
    Signal {
        number: c_int,
        from_terminal: bool,
    },
    ServingEnded,
}

pub struct Events {
    sender: Sender<Event>,
    pub receiver: Receiver<Event>,
}

impl Events {
    /// Catches those of `signals` that are not being ignored, as under `nohup` or in a shell's
    /// background job: children must go on ignoring them.
    pub fn catching(signals: &[c_int]) -> Result<Self> {
        let caught =
            signals.iter().filter(|&&signal| signal == libc::SIGCHLD || !is_ignored(signal));
        let mut signals = SignalsInfo::<WithOrigin>::new(caught).context("cannot catch signals")?;
        let (sender, receiver) = mpsc::channel();
        let forward = sender.clone();
        std::thread::spawn(move || {
            for origin in &mut signals {
                forward
                    .send(Event::Signal {
                        number: origin.signal,
                        from_terminal: origin.cause == Cause::Kernel,
                    })
                    .ok();
            }
        });
        Ok(Self { sender, receiver })
    }

    /// What a server calls when it ends by itself.
    pub fn on_end(&self) -> impl Fn() + Clone + Send + 'static {
        let sender = self.sender.clone();
        move || drop(sender.send(Event::ServingEnded))
    }
}

fn is_ignored(signal: c_int) -> bool {
    // SAFETY: zeros are a valid `sigaction`, and with no new action the call only fills it in.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &raw mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    }
}
