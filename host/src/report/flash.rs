//! The figures of flash, and what a check of it has found, as text.

use std::fmt::{Display, Write};

use anyhow::{Result, bail};
use moneta_abi::counters::NandCounter;
use moneta_abi::nand::Spec;
use moneta_config::show_size;
use moneta_flash::{BlockWear, ClientStats, FlashStats, Shape, TenantInfo};
use moneta_image::NandFindings;

use super::details::counter_rows;
use super::summary::{energy, on_link};
use super::top::{bar, name};

/// The few lines that end `flash serve`, and begin `stats`.
pub fn summary(stats: &FlashStats) -> String {
    let total = |counter| stats.total(counter);
    let mut lines = Vec::new();
    for (what, counter, latency) in [
        ("reads:   ", NandCounter::PageReads, stats.read_latency_ns),
        ("programs:", NandCounter::PagePrograms, stats.program_latency_ns),
    ] {
        let latency = (latency.count > 0).then(|| format!("; device latency {latency}"));
        lines.push(format!("{what} {} pages{}", total(counter), latency.unwrap_or_default()));
    }
    lines.push(format!("erases:   {} blocks", total(NandCounter::BlockErases)));
    lines.push(format!(
        "errors:   {} bits corrected, {} reads uncorrectable, {} programs or erases failed",
        total(NandCounter::CorrectedBits),
        total(NandCounter::UncorrectableReads),
        total(NandCounter::Failures),
    ));
    lines.push(format!("energy:   {}", energy(stats.energy)));
    lines.extend(stats.wear.iter().map(|wear| format!("wear:     {wear}")));
    lines.push(format!(
        "{} with {} media ran {} cycles, {:.3} ms{}; times are {}",
        stats.backend,
        stats.media.escape_debug(),
        stats.device_cycles,
        1e3 * stats.device_cycles as f64 / stats.clock_hz as f64,
        on_link(stats.link.as_ref()),
        stats.clock,
    ));
    lines.extend(stats.lateness.filter(|it| it.completions > 0).map(|it| it.to_string()));
    lines.join("\n")
}

/// What `flash list` prints.
pub fn tenants(tenants: &[TenantInfo]) -> String {
    if tenants.is_empty() {
        return "there are no tenants".into();
    }
    let width = tenants.iter().map(|it| it.name.len()).fold("tenant".len(), usize::max);
    let row = |TenantInfo { name, user, bytes, dies, mean_erases, in_use, .. }: &TenantInfo| {
        let dies: Vec<_> = dies.iter().map(|[channel, die]| format!("{channel}.{die}")).collect();
        let (size, in_use) = (show_size(*bytes), if *in_use { "yes" } else { "no" });
        format!(
            "\n{name:width$} {user:>7} {size:>11} {mean_erases:>12.2}  {in_use:6}  {}",
            dies.join(" ")
        )
    };
    let heading =
        format!("{:width$}    user        size  mean erases  in use  dies (channel.die)", "tenant");
    heading + &tenants.iter().map(row).collect::<String>()
}

/// What `stats` adds to the summary. Its JSON has each block's wear, and this has each die's.
pub fn details(stats: &FlashStats) -> Result<String> {
    let Shape { channels, dies, planes, blocks, .. } = stats.flash;
    let mut text = format!("\n{}\n{} programs are attached\n\n", stats.flash, stats.clients.len());
    for (name, count) in &stats.counters {
        writeln!(text, "{name:20} {count:>11}")?;
    }
    text += &counter_rows(20, "channel", channels as usize, &stats.controller_counters);
    if let Some(wear) = &stats.wear {
        writeln!(text, "\nchannel  die  bad blocks  mean erases  most erases  in block")?;
        for (die, erases) in (0..).zip(wear.erases.chunks((planes * blocks) as usize)) {
            let bad =
                wear.bad_blocks.iter().filter(|&block| block / (planes * blocks) == die).count();
            let mean = erases.iter().copied().map(f64::from).sum::<f64>() / erases.len() as f64;
            let worst = (die * planes * blocks..)
                .zip(erases)
                .min_by_key(|(_, erases)| std::cmp::Reverse(**erases));
            let (block, most) = worst.unwrap_or((0, &0));
            writeln!(
                text,
                "{:7} {:4} {bad:11} {mean:12.2} {most:12} {block:9}",
                die / dies,
                die % dies
            )?;
        }
    }
    Ok(text)
}

/// One screen of `top`: the difference between two readings.
pub fn screen(before: &FlashStats, now: &FlashStats, seconds: f64) -> Vec<String> {
    let rate = |counter| now.total(counter).wrapping_sub(before.total(counter)) as f64 / seconds;
    let cycles = now.device_cycles - before.device_cycles;
    let device_ms = 1e3 * cycles as f64 / now.clock_hz as f64;
    let mut lines = vec![
        format!(
            "{} with {} media{}; {}",
            now.backend,
            now.media.escape_debug(),
            on_link(now.link.as_ref()),
            now.flash
        ),
        format!(
            "Rates are per wall second. Latency and load are {}, over {device_ms:.3} ms.",
            now.clock
        ),
        format!(
            "{:.0} reads/s, {:.0} programs/s, {:.0} erases/s; {:.0} bits corrected/s, {:.0} uncorrectable reads/s",
            rate(NandCounter::PageReads),
            rate(NandCounter::PagePrograms),
            rate(NandCounter::BlockErases),
            rate(NandCounter::CorrectedBits),
            rate(NandCounter::UncorrectableReads),
        ),
        format!("energy so far: {}", energy(now.energy)),
    ];
    lines.extend(now.wear.iter().map(|wear| format!("wear: {wear}")));
    lines.push(String::new());
    let buses = before
        .each_channel(NandCounter::BusCycles)
        .iter()
        .zip(now.each_channel(NandCounter::BusCycles));
    lines.extend(buses.enumerate().map(|(index, (before, now))| {
        format!("bus {index} {}", bar(now.wrapping_sub(*before), cycles))
    }));
    lines.push(String::new());
    lines
        .push("    PID COMMAND         OWNER   READS/s PROGRAMS/s     BYTES/s  READ P99 µs".into());
    lines.extend(now.clients.iter().map(|client| {
        let is_same = |it: &&ClientStats| (it.channel, it.pid) == (client.channel, client.pid);
        let earlier = before.clients.iter().find(is_same).copied().unwrap_or_default();
        let rate = |count: fn(&ClientStats) -> u64| {
            count(client).saturating_sub(count(&earlier)) as f64 / seconds
        };
        format!(
            "{:7} {:15} {:5} {:9.0} {:10.0} {:>11} {:12.2}",
            client.pid,
            name(client.pid),
            client.owner,
            rate(|it| it.read_latency_ns.count),
            rate(|it| it.program_latency_ns.count),
            show_size(rate(|it| it.bytes) as u64),
            client.read_latency_ns.p99 as f64 / 1e3,
        )
    }));
    lines
}

/// Prints what was found, and fails if that is damage.
pub fn print_findings(
    name: impl Display,
    media: &str,
    spec: &Spec,
    findings: &NandFindings,
) -> Result<()> {
    let NandFindings {
        sound_pages, corrected_bits, torn_pages, torn_blocks, problem_count, ..
    } = *findings;
    if problem_count > 0 {
        let more = problem_count - findings.problems.len() as u64;
        let list: Vec<_> = findings
            .problems
            .iter()
            .cloned()
            .chain((more > 0).then(|| format!("and {more} more")))
            .collect();
        bail!(
            "{name} is damaged:\n  {}\nIt has not been changed. Reads of a damaged page fail; erase its block, or restore the image from a copy",
            list.join("\n  ")
        );
    }
    let size = show_size(spec.geometry.capacity());
    let mut text = format!(
        "{name}: consistent; {size} of {} flash, {}",
        media.escape_debug(),
        Shape::from(spec.geometry)
    );
    write!(
        text,
        "\n{sound_pages} pages are programmed and read right, with {corrected_bits} bits corrected"
    )?;
    write!(text, "\n{}", BlockWear::of(&findings.states, spec.reliability.endurance))?;
    if torn_pages + torn_blocks > 0 {
        write!(
            text,
            "\nPrograms and erases that never succeeded have left {torn_pages} torn pages, and {torn_blocks} blocks that must be erased again"
        )?;
    }
    crate::print(text)
}
