use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use console::Term;
use moneta_config::parse_time;
use moneta_host::client::{connect, fetch, fetch_flash, is_socket};
use moneta_host::report::{flash, screen};

/// Show each process's rates, latency and misses, and each controller's load, as they change
#[derive(clap::Args)]
#[command(after_help = "Example:\n  moneta top /mnt/moneta --interval 500ms")]
pub struct Arguments {
    /// The mount or any directory in it, or the socket of `moneta flash serve`
    #[arg(env = "MONETA_DIR", default_value = "moneta")]
    dir: PathBuf,
    /// The time between two screens
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_interval)]
    interval: Duration,
    /// Stop after this many screens [default: at Ctrl-C]
    #[arg(long, value_name = "N")]
    count: Option<u64>,
}

fn parse_interval(text: &str) -> Result<Duration, String> {
    let allowed = Duration::from_millis(50)..=Duration::from_secs(3600);
    Some(parse_time(text)?).filter(|time| allowed.contains(time)).ok_or("give 50ms to 3600s".into())
}

pub fn main(arguments: &Arguments) -> Result<()> {
    if is_socket(&arguments.dir) {
        return show(arguments, || fetch_flash(&arguments.dir), flash::screen);
    }
    let connection = connect(&arguments.dir)?;
    show(arguments, || fetch(&connection), screen)
}

fn show<S>(
    Arguments { interval, count, .. }: &Arguments,
    fetch: impl Fn() -> Result<S>,
    screen: fn(&S, &S, f64) -> Vec<String>,
) -> Result<()> {
    let (mut terminal, mut before) = (Term::stdout(), (fetch()?, Instant::now()));
    for _ in 0..count.unwrap_or(u64::MAX) {
        thread::sleep(*interval);
        let now = (fetch()?, Instant::now());
        let mut lines = screen(&before.0, &now.0, (now.1 - before.1).as_secs_f64());
        if terminal.is_term() {
            lines.truncate(usize::from(terminal.size().0).saturating_sub(2).max(1));
            terminal.clear_screen().ok();
        }
        // The reader has gone.
        if std::io::Write::write_all(&mut terminal, (lines.join("\n") + "\n\n").as_bytes()).is_err()
        {
            break;
        }
        before = now;
    }
    Ok(())
}
