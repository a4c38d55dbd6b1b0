use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::num::NonZeroUsize;

use anyhow::{Context, Result};
use moneta_cache::memcached::Server;
use moneta_cache::{Cache, Cleaning, Level, Options, Spare, Start, Stats};
use moneta_config::{parse_choice, parse_size, show_size};
use moneta_host::mount_point::allow_many_clients;
use moneta_host::note;
use moneta_host::signals::Events;

use crate::ftl::{parse_gap, parse_spare};
use crate::tenant::{FlashOptions, with_model_as_default};

/// Serve a cache on flash to any memcached client, until SIGTERM or Ctrl-C
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  moneta cache cache.img",
    mut_arg("backend", with_model_as_default)
)]
pub struct Arguments {
    /// Where clients connect. Anyone who can reach it can read and change every item
    #[arg(long, value_name = "ADDRESS:PORT", default_value = "127.0.0.1:11211", value_parser = parse_address)]
    listen: SocketAddr,
    /// The level of the flash library: raw, function or policy. Or baseline, a page-mapped FTL with 25% spare
    #[arg(long, default_value = "raw", value_parser = |name: &str| parse_choice(name, "levels", &Level::ALL))]
    level: Level,
    /// How slabs are freed: copy their live items, drop them, or adaptive, by how many are free
    #[arg(long, value_name = "POLICY", default_value = "adaptive")]
    #[arg(value_parser = |name: &str| parse_choice(name, "policies", &Cleaning::ALL))]
    cleaning: Cleaning,
    /// How many slabs are kept free: queueing, heuristic, or a share such as 25%
    #[arg(long, value_name = "RULE", default_value = "queueing", value_parser = parse_rule)]
    spare: Spare,
    /// At the raw and function levels, move the items of a block that is this many erases behind, or off [default: a twentieth of the endurance, from 2 to 100]
    #[arg(long, value_name = "ERASES", value_parser = parse_gap)]
    wear_gap: Option<u32>,
    /// Drop slabs to keep the index within this much RAM, at 14 bytes an item
    #[arg(long, value_name = "SIZE", default_value = "1G", value_parser = parse_size)]
    index_memory: u64,
    /// Also keep this much of the items that were last stored or read in RAM
    #[arg(long, value_name = "SIZE", default_value = "0", value_parser = parse_size)]
    memory: u64,
    /// Threads that serve connections, up to 64 [default: one for each core, up to 4]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=64))]
    threads: Option<u8>,
    #[command(flatten)]
    flash: FlashOptions,
}

/// A port alone is on loopback. Of a name's addresses, it prefers one of IPv4.
fn parse_address(text: &str) -> Result<SocketAddr, String> {
    let port = text.parse().map(|port| SocketAddr::new(IpAddr::from([127, 0, 0, 1]), port));
    let named = || text.to_socket_addrs().ok()?.min_by_key(SocketAddr::is_ipv6);
    port.ok().or_else(named).ok_or("give an address and a port, such as 127.0.0.1:11211".into())
}

fn parse_rule(text: &str) -> Result<Spare, String> {
    if text.starts_with(|letter: char| letter.is_ascii_digit()) {
        return parse_spare(text).map(Spare::Fixed);
    }
    parse_choice(text, "rules", &[("queueing", Spare::Queueing), ("heuristic", Spare::Heuristic)])
}

pub fn main(arguments: &Arguments) -> Result<()> {
    let mut options = Options::default();
    (options.level, options.cleaning) = (arguments.level, arguments.cleaning);
    (options.spare, options.index_bytes) = (arguments.spare, arguments.index_memory);
    (options.memory_bytes, options.wear_gap) = (arguments.memory, arguments.wear_gap);
    allow_many_clients();
    let (server, events) = (
        Server::bind(arguments.listen)?,
        Events::catching(&[libc::SIGTERM, libc::SIGINT, libc::SIGHUP])?,
    );
    let (stopper, name) = (server.stopper(), arguments.flash.path().display());
    std::thread::spawn(move || events.receiver.recv().map(|_| stopper.stop()));

    let open = |flash| {
        Cache::open(flash, options).with_context(|| format!("cannot open the cache in {name}"))
    };
    let mut cache = arguments.flash.open("cache", open)?;
    let stats = cache.stats();
    let start = match cache.start() {
        Start::Warm => format!("it starts warm, with {} items", stats.items),
        Start::AfterCrash => "it starts empty, since it was not stopped cleanly".into(),
        Start::AtAnotherLevel => "it starts empty, since it last ran at another level".into(),
        _ => "it is new".into(),
    };
    let size = show_size(u64::from(stats.slabs) * u64::from(stats.slab_bytes));
    note(format_args!(
        "serving {name} at {}: a cache of {size} at the {} level; {start}",
        server.address()?,
        options.level.name()
    ));

    let usual = std::thread::available_parallelism().map_or(1, usize::from).min(4);
    let threads =
        NonZeroUsize::new(arguments.threads.map_or(usual, usize::from)).expect("it is at least 1");
    let Stats { items, pages_read, pages_programmed, erases, .. } =
        server.run(cache, threads)?.close()?;
    note(format_args!(
        "saved {items} items; {pages_read} pages read, {pages_programmed} programmed, {erases} blocks erased"
    ));
    Ok(())
}
