//! Out-of-core PageRank at the flash library's policy level, after the dissertation's port of GraphChi.
//!
//! ```text
//! cargo run --release --example pagerank -- edges.txt
//! ```
//!
//! The file has an edge on each line, as two numbers. A number in its place makes a skewed graph of that many vertices.
//!
//! The vertices are cut into intervals, and the edges into a shard for each pair of intervals. Only two intervals'
//! ranks and some blocks of edges are in RAM at once. The program runs twice on simulated flash: with a block-mapped range
//! for the shards, which are written once, and a page-mapped one for the ranks; and on one page-mapped range for both, as
//! on a plain SSD. Each result is compared with one that is computed in memory.

use std::ops::Range;

use anyhow::{Context, Result, ensure};
use moneta_abi::nand::Geometry;
use moneta_block::Operation;
use moneta_driver::{Device, Driver};
use moneta_flash::library::{Policies, Policy, SharedMonitor, TenantOptions};
use moneta_flash::{Flash, Monitor};
use moneta_image::NandImage;
use moneta_model::Model;

const INTERVALS: usize = 4;
const ITERATIONS: usize = 30;
const DAMPING: f64 = 0.85;
/// Of an edge, and of a vertex's rank or degree.
const WORD: usize = 8;
/// The rows of blocks that the monitor and two FTLs need for themselves.
const FIXED_ROWS: u64 = 24;

type Edge = [u32; 2];

struct Graph {
    vertices: usize,
    edges: Vec<Edge>,
}

impl Graph {
    /// Vertices are numbered again, without gaps.
    fn read(path: &str) -> Result<Self> {
        let text = std::fs::read_to_string(path).with_context(|| format!("cannot read {path}"))?;
        let (mut numbers, mut edges) = (std::collections::HashMap::new(), Vec::new());
        for (line, text) in (1..).zip(text.trim_start_matches('\u{feff}').lines().map(str::trim)) {
            if text.is_empty() || text.starts_with(['#', '%']) {
                continue;
            }
            let mut words = text.split([' ', '\t', ',']).filter(|word| !word.is_empty());
            let mut vertex = || {
                let (name, next) = (words.next()?.parse::<u64>().ok()?, numbers.len() as u32);
                Some(*numbers.entry(name).or_insert(next))
            };
            let edge = vertex().zip(vertex());
            edges.push(
                edge.with_context(|| format!("line {line} of {path} is not two numbers"))?.into(),
            );
        }
        Ok(Self { vertices: numbers.len(), edges })
    }

    fn random(vertices: u32) -> Self {
        let mut random = fastrand::Rng::with_seed(1);
        let edge =
            |_| [random.u32(..vertices), (random.f64().powi(3) * f64::from(vertices)) as u32];
        Self {
            vertices: vertices as usize,
            edges: (0..8 * u64::from(vertices)).map(edge).collect(),
        }
    }

    fn degrees(&self) -> Vec<f64> {
        let mut degrees = vec![0.0; self.vertices];
        self.edges.iter().for_each(|[from, _]| degrees[*from as usize] += 1.0);
        degrees
    }

    /// As in GraphChi, a rank starts at 1, and a vertex with no edges out passes nothing on.
    fn ranks_in_memory(&self) -> Vec<f64> {
        let (degrees, mut ranks) = (self.degrees(), vec![1.0; self.vertices]);
        for _ in 0..ITERATIONS {
            let mut next = vec![1.0 - DAMPING; self.vertices];
            for [from, to] in self.edges.iter().map(|edge| edge.map(|it| it as usize)) {
                next[to] += DAMPING * ranks[from] / degrees[from];
            }
            ranks = next;
        }
        ranks
    }
}

/// Where things are. First come the degrees and the shards, and then two sets of ranks, which take turns.
struct Layout {
    vertices: usize,
    /// The vertices of an interval, and the bytes that a set of ranks gives it.
    interval: usize,
    interval_bytes: u64,
    block_bytes: u64,
    /// By the interval of the edges' targets, and then of their sources.
    shards: Vec<Range<u64>>,
    ranks: Range<u64>,
}

impl Layout {
    fn new(graph: &Graph, geometry: Geometry) -> Self {
        let (interval, block_bytes) = (graph.vertices.div_ceil(INTERVALS), geometry.block_bytes());
        let interval_bytes =
            ((interval * WORD) as u64).next_multiple_of(geometry.page_bytes.into());
        let mut layout = Self {
            vertices: graph.vertices,
            interval,
            interval_bytes,
            block_bytes,
            shards: Vec::new(),
            ranks: 0..0,
        };
        let (mut sizes, mut end) = ([0; INTERVALS * INTERVALS], INTERVALS as u64 * interval_bytes);
        graph.edges.iter().for_each(|&edge| sizes[layout.shard_of(edge)] += WORD as u64);
        for bytes in sizes {
            layout.shards.push(end..end + bytes);
            end += bytes;
        }
        let start = end.next_multiple_of(block_bytes);
        Self { ranks: start..start + 2 * INTERVALS as u64 * interval_bytes, ..layout }
    }

    fn shard_of(&self, [from, to]: Edge) -> usize {
        to as usize / self.interval * INTERVALS + from as usize / self.interval
    }

    fn degrees(&self, interval: usize) -> Range<u64> {
        interval as u64 * self.interval_bytes..(interval as u64 + 1) * self.interval_bytes
    }

    fn ranks(&self, iteration: usize, interval: usize) -> Range<u64> {
        let start =
            self.ranks.start + (iteration % 2 * INTERVALS + interval) as u64 * self.interval_bytes;
        start..start + self.interval_bytes
    }
}

fn read_numbers(flash: &mut Policies, bytes: Range<u64>) -> Result<Vec<f64>> {
    Ok(flash.read(bytes)?.as_chunks().0.iter().map(|word| f64::from_le_bytes(*word)).collect())
}

fn bytes_of(numbers: &[f64], bytes: u64) -> Vec<u8> {
    let mut data: Vec<u8> = numbers.iter().flat_map(|number| number.to_le_bytes()).collect();
    data.resize(bytes as usize, 0);
    data
}

/// This step alone has the whole graph in RAM.
fn load(flash: &mut Policies, graph: &Graph, layout: &Layout) -> Result<()> {
    let (mut edges, degrees) = (graph.edges.clone(), graph.degrees());
    edges.sort_by_key(|&edge| layout.shard_of(edge));
    let mut data: Vec<u8> = degrees
        .chunks(layout.interval)
        .flat_map(|it| bytes_of(it, layout.interval_bytes))
        .collect();
    data.resize(layout.shards[0].start as usize, 0);
    data.extend(edges.as_flattened().iter().flat_map(|vertex| vertex.to_le_bytes()));
    data.resize(layout.ranks.start as usize, 0);
    flash.write(0, &data)?;
    for interval in 0..INTERVALS {
        flash.write(
            layout.ranks(0, interval).start,
            &bytes_of(&vec![1.0; layout.interval], layout.interval_bytes),
        )?;
    }
    Ok(flash.flush()?)
}

/// Adds what one shard's edges pass on. It reads a block of every die ahead, since one block may be on one die.
fn scan(
    flash: &mut Policies,
    layout: &Layout,
    shard: Range<u64>,
    mut visit: impl FnMut([usize; 2]),
) -> Result<()> {
    let (mut next, mut in_flight, window) = (shard.start, 0, flash.raw().geometry().all_dies());
    loop {
        while next < shard.end && in_flight < window {
            let end = (next + 1).next_multiple_of(layout.block_bytes).min(shard.end);
            flash.submit(Operation::Read, next..end, &[], 0)?;
            (next, in_flight) = (end, in_flight + 1);
        }
        let Some(done) = (in_flight > 0).then(|| flash.wait()).transpose()?.flatten() else {
            return Ok(());
        };
        in_flight -= 1;
        for edge in done.result?.as_chunks::<4>().0.as_chunks::<2>().0 {
            visit(edge.map(|vertex| u32::from_le_bytes(vertex) as usize % layout.interval));
        }
    }
}

fn ranks_on_flash(flash: &mut Policies, layout: &Layout) -> Result<Vec<f64>> {
    for iteration in 0..ITERATIONS {
        for target in 0..INTERVALS {
            let mut next = vec![1.0 - DAMPING; layout.interval];
            for source in 0..INTERVALS {
                let ranks = read_numbers(flash, layout.ranks(iteration, source))?;
                let degrees = read_numbers(flash, layout.degrees(source))?;
                let shard = layout.shards[target * INTERVALS + source].clone();
                scan(flash, layout, shard, |[from, to]| {
                    next[to] += DAMPING * ranks[from] / degrees[from]
                })?;
            }
            flash.write(
                layout.ranks(iteration + 1, target).start,
                &bytes_of(&next, layout.interval_bytes),
            )?;
        }
    }
    let mut ranks = Vec::new();
    for interval in 0..INTERVALS {
        ranks.extend(&read_numbers(flash, layout.ranks(ITERATIONS, interval))?[..layout.interval]);
    }
    ranks.truncate(layout.vertices);
    Ok(ranks)
}

/// Returns the seconds that it took, on the device's clock.
fn run(graph: &Graph, expected: &[f64], has_policies: bool) -> Result<f64> {
    let media = moneta_config::media_named("slc")?;
    let mut spec = *media.as_nand().context("slc is flash")?;
    let layout = Layout::new(graph, spec.geometry);
    let row_bytes = u64::from(spec.geometry.all_dies()) * layout.block_bytes;
    spec.geometry.blocks =
        (FIXED_ROWS + (layout.ranks.end + layout.ranks.end / 4).div_ceil(row_bytes)) as u32;
    let model = Model::computing_nand(NandImage::scratch("slc", &spec)?)
        .map_err(anyhow::Error::from_boxed)?;
    let monitor = Monitor::new(Flash::new(Driver::new(Device::open(Box::new(model), &media)?))?)?;
    let tenant = TenantOptions::new("pagerank")?.all_free_dies();
    let mut flash = Policies::new(tenant.attach_to(&SharedMonitor::from(monitor))?)?;

    // In both runs the ranks' FTL gets all the blocks that are left.
    let start = if has_policies { layout.ranks.start } else { 0 };
    if has_policies {
        flash.define(0..start, Policy::block_mapped())?;
    }
    flash.define(
        start..layout.ranks.end.max(start + flash.room(Policy::page_mapped())),
        Policy::page_mapped(),
    )?;

    let started_ns = flash.raw().now_ns();
    load(&mut flash, graph, &layout)?;
    let ranks = ranks_on_flash(&mut flash, &layout)?;
    let seconds = (flash.raw().now_ns() - started_ns) as f64 / 1e9;
    let is_close = |(found, expected): (&f64, &f64)| (found / expected - 1.0).abs() < 1e-9;
    ensure!(
        ranks.len() == expected.len() && ranks.iter().zip(expected).all(is_close),
        "the ranks are wrong"
    );

    let (traffic, copied) =
        (flash.raw().traffic(), flash.ranges().map(|(_, it)| it.pages_copied).sum::<u64>());
    let name = if has_policies { "two policies" } else { "a plain FTL" };
    let (read, programmed, erases) = (traffic.pages_read, traffic.pages_programmed, traffic.erases);
    println!(
        "{name:12}  {seconds:8.3} s simulated; {read} pages read, {programmed} programmed, {copied} copied; {erases} erases"
    );
    Ok(seconds)
}

fn main() -> Result<()> {
    let argument = std::env::args().nth(1).context("usage: pagerank EDGE_FILE | VERTICES")?;
    let graph = match argument.parse() {
        Ok(vertices) => Graph::random(vertices),
        Err(_) => Graph::read(&argument)?,
    };
    ensure!(!graph.edges.is_empty(), "the graph has no edges");
    let expected = graph.ranks_in_memory();
    println!("{} vertices, {} edges, {ITERATIONS} iterations", graph.vertices, graph.edges.len());
    let (plain, tuned) = (run(&graph, &expected, false)?, run(&graph, &expected, true)?);
    println!(
        "Both agree with the result in memory. The policies take {:.3} of the plain FTL's time",
        tuned / plain
    );
    Ok(())
}
