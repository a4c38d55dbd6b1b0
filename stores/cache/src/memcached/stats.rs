//! The `stats` command. Its names are memcached's, and those that start with `flash_` are ours.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::limits::{MAX_CONNECTIONS, REQUESTS_PER_TURN, VERSION};
use super::operations::{Counters, Sockets, Tally, Turn};
use crate::cache::Stats;
use crate::item::MAX_VALUE_BYTES;
use crate::options::Spare;

fn put(turn: &mut Turn, rows: &[(&str, &dyn Display)]) {
    rows.iter().for_each(|(name, value)| turn.line(format!("STAT {name} {value}")));
}

pub fn stats(turn: &mut Turn, group: &[u8]) {
    let stats = turn.cache().stats();
    let evictions = stats.evictions - turn.service.reset_at.evictions;
    match group {
        b"" => {
            general(turn, &stats, evictions);
            flash(turn, &stats);
        }
        b"settings" => settings(turn, &stats),
        // There are no size classes, so all items count as those of class 1.
        b"items" if stats.items > 0 => {
            put(turn, &[("items:1:number", &stats.items), ("items:1:evicted", &evictions)]);
        }
        b"items" => {}
        b"slabs" => put(
            turn,
            &[
                ("1:total_pages", &(stats.slabs - stats.free_slabs)),
                ("1:used_chunks", &stats.items),
                ("1:mem_requested", &stats.item_bytes),
                ("active_slabs", &1),
                ("total_malloced", &stats.index_bytes),
            ],
        ),
        b"sizes" => put(turn, &[("sizes_status", &"disabled")]),
        b"reset" => {
            (turn.service.counters, turn.service.reset_at) = (Counters::default(), stats);
            totals(&turn.service.sockets).iter().for_each(|(_, count)| count.store(0, Relaxed));
            return turn.line("RESET");
        }
        b"cachedump" | b"conns" | b"detail" | b"extstore" => {
            return turn
                .line("CLIENT_ERROR this cache has the groups settings, items, slabs and sizes");
        }
        _ => return turn.line("ERROR"),
    }
    turn.line("END");
}

fn totals(sockets: &Sockets) -> [(&'static str, &AtomicU64); 5] {
    [
        ("total_connections", &sockets.accepted),
        ("rejected_connections", &sockets.refused),
        ("idle_kicks", &sockets.evicted),
        ("bytes_read", &sockets.bytes_read),
        ("bytes_written", &sockets.bytes_written),
    ]
}

fn capacity(stats: &Stats) -> u64 {
    u64::from(stats.slabs) * u64::from(stats.slab_bytes)
}

fn general(turn: &mut Turn, stats: &Stats, evictions: u64) {
    let (counters, now, threads) = (*turn.counters(), turn.cache().now(), turn.service.threads);
    let uptime = turn.service.started.elapsed();
    let all = |tally: Tally| tally.0[0] + tally.0[1];
    let expired = stats.expired_reads - turn.service.reset_at.expired_reads;
    put(
        turn,
        &[
            ("pid", &std::process::id()),
            ("uptime", &uptime.as_secs()),
            ("time", &now),
            ("version", &VERSION),
            ("pointer_size", &usize::BITS),
            ("threads", &threads),
            ("accepting_conns", &1),
            ("max_connections", &MAX_CONNECTIONS),
            ("cmd_get", &all(counters.gets)),
            ("cmd_set", &counters.sets),
            ("cmd_flush", &counters.flushes),
            ("cmd_touch", &all(counters.touches)),
            ("cmd_meta", &counters.meta),
            ("get_expired", &expired),
            ("cas_badval", &counters.swaps_refused),
            ("store_too_large", &counters.too_large),
            ("limit_maxbytes", &capacity(stats)),
            ("hash_bytes", &stats.index_bytes),
            ("bytes", &stats.item_bytes),
            ("curr_items", &stats.items),
            ("total_items", &counters.stored),
            ("evictions", &evictions),
        ],
    );
    let sockets = Arc::clone(&turn.service.sockets);
    for (name, count) in totals(&sockets).into_iter().chain([("curr_connections", &sockets.open)]) {
        put(turn, &[(name, &count.load(Relaxed))]);
    }
    for (name, Tally([hits, misses])) in [
        ("get", counters.gets),
        ("delete", counters.deletes),
        ("incr", counters.increments),
        ("decr", counters.decrements),
        ("cas", counters.swaps),
        ("touch", counters.touches),
    ] {
        put(turn, &[(&format!("{name}_hits"), &hits), (&format!("{name}_misses"), &misses)]);
    }
}

fn flash(turn: &mut Turn, stats: &Stats) {
    let level = turn.cache().options().level;
    put(
        turn,
        &[
            ("flash_level", &level.name()),
            ("flash_memory_bytes", &stats.memory_bytes),
            ("flash_slab_bytes", &stats.slab_bytes),
            ("flash_slabs", &stats.slabs),
            ("flash_free_slabs", &stats.free_slabs),
            ("flash_low_watermark", &stats.low_watermark),
            ("flash_high_watermark", &stats.high_watermark),
            ("flash_slabs_copied", &stats.slabs_copied),
            ("flash_slabs_dropped", &stats.slabs_dropped),
            ("flash_slabs_levelled", &stats.slabs_levelled),
            ("flash_bytes_copied", &stats.bytes_copied),
            ("flash_wasted_reads", &stats.wasted_reads),
            ("flash_pages_read", &stats.pages_read),
            ("flash_pages_programmed", &stats.pages_programmed),
            ("flash_pages_copied", &stats.pages_copied),
            ("flash_erases", &stats.erases),
        ],
    );
}

fn settings(turn: &mut Turn, stats: &Stats) {
    let (options, threads) = (turn.cache().options(), turn.service.threads);
    let spare = match options.spare {
        Spare::Queueing => "queueing".into(),
        Spare::Heuristic => "heuristic".into(),
        Spare::Fixed(share) => share.to_string(),
    };
    put(
        turn,
        &[
            ("maxbytes", &capacity(stats)),
            ("maxconns", &MAX_CONNECTIONS),
            ("item_size_max", &MAX_VALUE_BYTES),
            ("num_threads", &threads),
            ("reqs_per_event", &REQUESTS_PER_TURN),
            ("binding_protocol", &"ascii"),
            ("evictions", &"on"),
            ("cas_enabled", &"yes"),
            ("flush_enabled", &"yes"),
            ("flash_level", &options.level.name()),
            ("flash_cleaning", &options.cleaning.name()),
            ("flash_spare", &spare),
            ("flash_memory_limit", &options.memory_bytes),
            ("flash_index_limit", &options.index_bytes),
        ],
    );
}
