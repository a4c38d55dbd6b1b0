//! Gates the clocks of a design for the simulator, which then spends nothing on a block that is idle.
//!
//! The design is cut into domains. A domain skips an edge only if that edge would change nothing in it:
//! an earlier edge left all its registers as they were, and no input has changed since. It finds that
//! out by comparing its registers over one cycle, once its inputs have been calm for a few. A
//! container's own few registers are compared with their next values instead.
//!
//! The result differs from the plain design at its ports:
//!
//! - Both edges of `clock` count, which saves one evaluation in two.
//! - `steady` is high if nothing but accumulators may be changing. They alone will then change for
//!   `horizon` cycles after this one, and `leap` makes this cycle stand for that many more.
//! - A change of a memory port's `ready` needs an evaluation before the next edge.

use std::collections::HashMap;
use std::fmt::Write;

use rust_hdl_core::prelude::AtomKind;

use super::hierarchy::{Instance, Wire};
use super::wrapper::{Design, Port};

/// A block with more words of registers than this is cut up, and one with fewer stays in its parent's
/// domain. Each domain costs a test in every cycle.
const DOMAIN_WORDS: std::ops::RangeInclusive<usize> = 14..=170;

/// Blocks that get a domain however few registers they have, since their logic is costly, runs on its
/// own, or feeds every controller.
const OWN_DOMAINS: &[&str] = &["chien", "divider", "flash_settings", "timers"];

/// Streams whose item matters only in a cycle in which it passes. Their wires carry other blocks'
/// traffic in between, which must not wake anyone. All other inputs are watched whole.
const DATA_STREAMS: &[&str] = &[
    "alarm",
    "answer",
    "arrival",
    "batch",
    "completion",
    "delivered",
    "fetched",
    "from_controller",
    "from_host",
    "from_ring",
    "from_scheduler",
    "load",
    "locator",
    "payload",
    "response",
    "rx",
    "words",
];

/// Streams whose `ready` follows other traffic, and changes nothing without `valid`.
const SHARED_STREAMS: &[&str] = &["reply", "request", "to_ring"];

/// Stops Verilator from folding a wire into its readers, so it is computed only when its sources change.
const KEPT: &str = "/*verilator public_flat_rd*/";

pub fn gate(design: Design, root: &Instance) -> Design {
    let Design { name, mut ports, verilog } = design;
    let mut gating = Gating { top: name.clone(), ..Gating::default() };
    gating.add_domains(root, "core");
    let wrapper = gating.wrapper_logic(&ports);
    gating.append(&name, &wrapper);
    let added = [("leap", 32, true), ("steady", 1, false), ("horizon", 32, false)];
    let declared =
        "    input wire [31:0] leap,\n    output wire steady,\n    output reg [31:0] horizon,\n";
    gating.replace(&name, "(\n", format!("(\n{declared}"));
    ports.extend(added.map(|(name, width, is_input)| Port { name: name.into(), width, is_input }));

    let verilog = verilog.split_inclusive("endmodule").map(|text| gating.edited(text)).collect();
    Design { name, ports, verilog }
}

#[derive(Default)]
struct Gating {
    top: String,
    /// By module: text to find once, and what to put there.
    edits: HashMap<String, Vec<(String, String)>>,
    /// What must be low for `steady`, and the statements that lower `horizon`.
    activity: Vec<String>,
    horizon: String,
}

/// An instance of a domain, and its path from the domain's root with a dot after it.
type Member<'a> = (&'a Instance, String);

fn is_accumulator(instance: &Instance) -> bool {
    instance.name == "accumulated"
}

fn has_own_domain(instance: &Instance) -> bool {
    instance.name.split('$').next().is_some_and(|name| OWN_DOMAINS.contains(&name))
}

impl Gating {
    fn replace(&mut self, module: &str, old: &str, new: String) {
        self.edits.entry(module.into()).or_default().push((old.into(), new));
    }

    fn append(&mut self, module: &str, logic: &str) {
        self.replace(module, "endmodule", format!("{logic}endmodule"));
    }

    fn edited(&self, text: &str) -> String {
        let header = text.lines().find_map(|line| line.strip_prefix("module "));
        let name = header.and_then(|it| it.split(['(', ' ']).next()).unwrap_or_default();
        self.edits.get(name).into_iter().flatten().fold(text.into(), |text, (old, new)| {
            assert!(text.contains(old), "RustHDL no longer prints `{old}` in {name}");
            text.replacen(old, new, 1)
        })
    }

    /// `path` leads from the top module to `root`.
    fn add_domains(&mut self, root: &Instance, path: &str) {
        let is_container = root.words() > *DOMAIN_WORDS.end()
            || path == "core"
            || root.children.iter().any(has_own_domain);
        let mut members = vec![(root, String::new())];
        for child in &root.children {
            let is_large = child.words() >= *DOMAIN_WORDS.start() && child.register().is_none();
            // Resets and sizes reach every block, so their sources must sleep too.
            let is_source = ["resetter", "sizer"].contains(&&*child.name);
            if is_container
                && (is_large
                    || is_source
                    || has_own_domain(child)
                    || child.children.iter().any(has_own_domain))
            {
                self.add_domains(child, &format!("{path}.{}", child.name));
            } else {
                collect(child, "", &mut members);
            }
        }
        let registers = members.iter().filter(|(member, _)| member.register().is_some());
        let registers: Vec<&Member> = registers.collect();
        registers.iter().for_each(|(register, _)| self.enable(register, &root.module));
        if is_container || root.words() < *DOMAIN_WORDS.start() && !has_own_domain(root) {
            self.append(&root.module, &wake_on_change(&registers));
            self.activity.push(format!("{path}.awake"));
        } else {
            self.sleep_when_settled(root, path, &members, &registers);
        }
    }

    fn enable(&mut self, register: &Instance, domain: &str) {
        for clock in register.wires.iter().filter(|wire| wire.name.ends_with("clock")) {
            let (old, name) = (format!("posedge {})", clock.name), &clock.name);
            self.replace(&register.module, &old, format!("edge {name} iff {domain}.awake)"));
        }
        if is_accumulator(register) {
            let leap = format!("{}.leap", self.top);
            let leaping = format!("q <= {leap} == 0 ? d : d + (d - q) * {leap};");
            self.replace(&register.module, "q <= d;", leaping);
        }
    }

    fn sleep_when_settled(
        &mut self,
        root: &Instance,
        path: &str,
        members: &[Member],
        registers: &[&Member],
    ) {
        let deadlines = members.iter().flat_map(|(member, path)| {
            let overdue = member.wires.iter().filter(|wire| wire.name.ends_with("_overdue"));
            overdue.map(move |wire| format!("{path}{}", wire.name))
        });
        let deadlines: Vec<String> = deadlines.collect();
        let Watch { mut logic, remember, news } = Watch::of(root, &deadlines);

        let (mut capture, mut compare, mut writes) = (String::new(), String::new(), String::new());
        for (index, (member, path)) in registers.iter().enumerate() {
            let Wire { name, width, .. } = member.register().expect("only registers are listed");
            let flag = usize::from(is_accumulator(member));
            writeln!(logic, "    reg [{}:0] earlier{index};", width - 1).ok();
            writeln!(capture, "        earlier{index} = {path}{name};").ok();
            writeln!(compare, "        if (earlier{index} != {path}{name}) changed[{flag}] = 1;")
                .ok();
            if member.wire("write_enable").is_some() {
                write!(writes, " && !{path}write_enable").ok();
            }
        }
        // As latches, the comparisons run after the edge, and cost nothing in other cycles.
        write!(
            logic,
            "    reg [3:0] calm = 0;
    reg [1:0] changed;
    reg settled = 0, running = 1;
    wire stirred = {news};
    wire awake {KEPT} = {news} | running;
    always_latch if (calm == 6) begin\n{capture}    end
    always_latch if (calm == 7) begin\n        changed = 0;\n{compare}    end
    always @(edge clock iff awake) begin\n{remember}        if (stirred) begin
            calm <= 0; settled <= 0; running <= 1;
        end else if (!settled) begin
            calm <= calm + 1;
            if (calm == 7 && !changed[0]{writes}) begin settled <= 1; running <= changed[1]; end
        end
    end\n"
        )
        .ok();
        self.append(&root.module, &logic);

        if !registers.iter().any(|(member, _)| is_accumulator(member)) {
            return self.activity.push(format!("{path}.awake"));
        }
        let any_news = news.replace("news", &format!("{path}.news"));
        writeln!(self.horizon, "        if (!{path}.settled || {any_news}) horizon = 0;").ok();
        for overdue in deadlines.iter().map(|deadline| format!("{path}.{deadline}")) {
            let is_nearer = format!("{path}.running && {overdue}[31] && ~{overdue} < horizon");
            writeln!(self.horizon, "        if ({is_nearer}) horizon = ~{overdue};").ok();
        }
    }

    /// Verilator computes all that depends on an input at every evaluation, and much depends on a memory
    /// port's `ready`. So those reach the core through a register that only their change clocks.
    fn wrapper_logic(&mut self, ports: &[Port]) -> String {
        let is_held = |name: &&str| name.starts_with("memory_request") && name.ends_with("ready");
        let held: Vec<&str> = ports.iter().map(|port| &*port.name).filter(is_held).collect();
        let top = self.top.clone();
        for (index, name) in held.iter().rev().enumerate() {
            self.replace(&top, &format!("{{{name}}}"), format!("readies[{index}]"));
        }
        self.replace(&top, ");\n", format!(");\n    reg [{}:0] readies = 0;\n", held.len() - 1));
        let (inputs, activity, horizon) =
            (held.join(", "), self.activity.join(" | "), &self.horizon);
        format!(
            "    wire readies_differ = readies != {{{inputs}}};
    always @(posedge readies_differ) readies <= {{{inputs}}};
    assign steady = !({activity});
    always_latch if (steady) begin\n        horizon = ~0;\n{horizon}    end\n"
        )
    }
}

fn collect<'a>(instance: &'a Instance, parent: &str, members: &mut Vec<Member<'a>>) {
    let path = format!("{parent}{}.", instance.name);
    instance.children.iter().for_each(|child| collect(child, &path, members));
    members.push((instance, path));
}

fn wake_on_change(registers: &[&Member]) -> String {
    let would_change = registers.iter().map(|(register, path)| match register.wire("d") {
        Some(_) => format!(" | ({path}d != {path}q)"),
        None => {
            format!(" | {path}write_enable | ({path}read_data != {path}mem[{path}read_address])")
        }
    });
    format!("    wire awake {KEPT} = 1'b0{};\n", would_change.collect::<String>())
}

/// The logic that tells whether anything has changed for a domain since its last edge.
struct Watch {
    logic: String,
    /// Statements for each edge.
    remember: String,
    /// An expression over wires called `news0` and so on, one for each stream.
    news: String,
}

impl Watch {
    fn of(root: &Instance, deadlines: &[String]) -> Self {
        let (mut logic, mut remember) = (String::new(), String::new());
        let mut streams = std::collections::BTreeMap::<&str, Vec<String>>::new();
        let mut count = 0;
        let mut has_changed = |signal: &str, width: usize| {
            count += 1;
            writeln!(logic, "    reg [{}:0] last{count};", width - 1).ok();
            writeln!(remember, "        last{count} <= {signal};").ok();
            format!("(last{count} != {signal})")
        };
        let inputs = root.wires.iter().filter(|wire| wire.kind == AtomKind::InputParameter);
        for Wire { name, width, .. } in inputs.filter(|wire| wire.name != "clock") {
            let (stream, field) = name.rsplit_once('$').unwrap_or_default();
            let is_data = stream.split('$').next().is_some_and(|it| DATA_STREAMS.contains(&it));
            let (can_stall, passes) = (
                root.wire(&format!("{stream}$ready")).is_some(),
                format!("({stream}$valid & {stream}$ready)"),
            );
            streams.entry(stream).or_default().extend(match field {
                "item" if is_data => vec![],
                "ready" if SHARED_STREAMS.contains(&stream) => vec![passes],
                "valid" if is_data && can_stall => vec![passes, has_changed(name, 1)],
                "valid" if is_data => vec![name.clone()],
                _ => vec![has_changed(name, *width)],
            });
        }
        let signs = deadlines.iter().map(|overdue| has_changed(&format!("{overdue}[31]"), 1));
        streams.entry("").or_default().extend(signs);

        let mut news = Vec::new();
        for (index, terms) in streams.values().enumerate() {
            let kept = if terms.iter().any(|term| term.contains("!=")) { KEPT } else { "" };
            writeln!(logic, "    wire news{index} {kept} = {};", terms.join(" | ")).ok();
            news.push(format!("news{index}"));
        }
        Self { logic, remember, news: news.join(" | ") }
    }
}
