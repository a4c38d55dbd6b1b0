use std::fmt::Write;
use std::fs;
use std::path::Path;
use std::process::Command;

use moneta_abi::{memory, table};
use moneta_hw::{Config, Design};

const SIZE: usize = 4;
const TIMEOUT_SECONDS: &str = "400";

#[derive(Clone, Copy, Debug)]
pub enum Method {
    /// For all time: it holds for this many cycles from the start, and any so many imply the next.
    Induction { steps: usize },
    /// For all time: ABC's `pdr` finds an inductive invariant that implies it.
    Invariant,
    /// For this many cycles from the start.
    Bounded { cycles: usize },
}

#[derive(Clone)]
pub struct Proof {
    design: Design,
    method: Method,
    free: Option<&'static str>,
}

impl Proof {
    pub fn new(name: &str, method: Method) -> Self {
        let mut config = Config::default();
        (config.channels, config.nodes, config.tags) = (SIZE, SIZE, SIZE);
        (config.buffers, config.controllers) = (2, 2);
        let design =
            moneta_hw::proof_units(&config).unwrap().into_iter().find(|it| it.name == name);
        Self { design: design.unwrap(), method, free: None }
    }

    /// Lets an inner module give any outputs at all. That can only make the claim harder to hold.
    pub fn leaving_free(self, module: &'static str) -> Self {
        Self { free: Some(module), ..self }
    }

    pub fn holds(&self) {
        self.run().unwrap_or_else(|log| panic!("there is a counterexample:\n{log}"));
    }

    /// Changes `from` to `to` in the first line of an inner module that has `marker`.
    pub fn fails_with(&self, module: &str, marker: &str, from: &str, to: &str) {
        // An induction that fails shows nothing. This finds a real counterexample.
        // A bounded proof must find it within its own depth, or it may be too short to show anything.
        let cycles = if let Method::Bounded { cycles } = self.method { cycles } else { 40 };
        let mut broken = Self { method: Method::Bounded { cycles }, ..self.clone() };
        let name = if module.is_empty() { "_logic".into() } else { format!("${module}") };
        let verilog = &mut broken.design.verilog;
        let start = verilog.find(&format!("module {}{name}(", self.design.name)).unwrap();
        let body = start + verilog[start..].find("always @(*)").unwrap();
        let line =
            verilog[body..].lines().find(|line| line.contains(marker)).expect(marker).to_owned();
        assert!(line.contains(from), "{line}");
        let at = body + verilog[body..].find(&line).unwrap();
        verilog.replace_range(at..at + line.len(), &line.replacen(from, to, 1));
        assert!(broken.run().is_err(), "it also holds with {to} for {from} in: {line}");
    }

    /// A module with the block's inputs, that holds the block and its properties.
    fn harness(&self) -> String {
        let Design { name, ports, verilog } = &self.design;
        let mut text = String::new();
        let codes = verilog
            .lines()
            .filter_map(|line| line.trim().strip_prefix("localparam ")?.split_once(" = "));
        for (name, code) in codes.filter(|(name, _)| name.contains('$') && !name.starts_with(' ')) {
            writeln!(text, "`define {} {}", name.replace('$', "_"), code.trim_end_matches(';'))
                .unwrap();
        }
        for (name, value) in [
            ("SIZE", SIZE as u64),
            ("MAX_DEPTH", table::max_depth(SIZE) as u64),
            ("BLOCK_BYTES", moneta_abi::BLOCK_BYTES),
            ("BUFFER_BYTES", memory::BUFFER_BYTES as u64),
            ("SLICE_BYTES", memory::SLICE_BYTES as u64),
            ("STATUS_TABLE", memory::STATUS_TABLE as u64),
            ("SETUP", moneta_abi::registers::CHANNEL_SETUP.offset),
        ] {
            writeln!(text, "`define {name} {value}").unwrap();
        }
        for field in [
            table::FIELDS,
            moneta_abi::registers::channel_setup::FIELDS,
            moneta_abi::nand::block_state::FIELDS,
        ]
        .concat()
        {
            writeln!(text, "`define {} {}+:{}", field.name, field.offset, field.width).unwrap();
        }
        let declare = |is_input: bool| {
            let ports = ports.iter().filter(move |port| port.is_input == is_input);
            ports.map(|port| format!("[{}:0] {}", port.width - 1, port.name)).collect::<Vec<_>>()
        };
        let (inputs, outputs) = (declare(true).join(", input "), declare(false).join(";\nwire "));
        let properties =
            Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/proofs/{name}.sv"));
        let properties = fs::read_to_string(properties).unwrap();
        format!(
            "{text}module proof(input {inputs});\nwire {outputs};\n{name} dut(.*);\n{properties}endmodule\n"
        )
    }

    /// The error is the log of a counterexample. Any other outcome than a verdict panics.
    fn run(&self) -> Result<(), String> {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("block.v"), &self.design.verilog).unwrap();
        fs::write(folder.path().join("proof.sv"), self.harness()).unwrap();
        let tool = |line: &[&str]| {
            let output = Command::new("timeout")
                .arg(TIMEOUT_SECONDS)
                .args(line)
                .current_dir(&folder)
                .output()
                .unwrap();
            let log =
                String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
            assert!(
                output.status.success(),
                "{}: {}\n{}",
                line[0],
                output.status,
                &log[log.len().saturating_sub(2000)..]
            );
            log
        };
        let free = self.free.map_or(String::new(), |module| {
            format!("select -assert-any t:{0}${module}; cutpoint t:{0}${module};", self.design.name)
        });
        // Memories start with any contents.
        let prepare = format!(
            "read_verilog block.v; {free} proc; memory_collect; memory_map; read_verilog -formal -sv proof.sv;
            hierarchy -check -top proof; proc; memory_collect; memory_map; flatten; select -assert-min 1 t:$assert;
            setundef -undriven -anyseq; opt_expr -fine; wreduce -keepdc; opt -keepdc -fast; dffunmap;"
        )
        .replace('\n', " ");
        let with_abc = |command: &str| {
            let to_gates = "techmap; opt -keepdc -fast; dffunmap; aigmap; setundef -anyseq; opt_clean; write_aiger -I -B -zinit proof.aig";
            tool(&["yosys", "-q", "-p", &format!("{prepare} {to_gates}")]);
            tool(&["yosys-abc", "-c", &format!("read_aiger proof.aig; fold; strash; {command}")])
        };
        let (log, holds, fails) = match self.method {
            Method::Induction { steps } => {
                let sat = format!(
                    "sat -tempinduct -initsteps {} -maxsteps {steps} -set-assumes -prove-asserts",
                    steps - 1
                );
                (
                    tool(&["yosys", "-p", &format!("{prepare} {sat}")]),
                    "Induction step proven".into(),
                    "model found for base case",
                )
            }
            Method::Invariant => {
                (with_abc("scorr; pdr"), "Property proved".into(), "was asserted in frame")
            }
            Method::Bounded { cycles } => (
                with_abc(&format!("scorr; bmc3 -F {cycles}")),
                format!("No output asserted in {cycles} frames"),
                "was asserted in frame",
            ),
        };
        let end = log[log.len().saturating_sub(2000)..].to_owned();
        assert!(log.contains(&holds) != log.contains(fails), "there is no verdict:\n{end}");
        if log.contains(&holds) { Ok(()) } else { Err(end) }
    }
}
