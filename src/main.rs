//! The `moneta` command. It only wires the other crates together.

mod bench;
mod board;
mod cache;
mod check;
mod cluster;
mod device;
mod doctor;
mod export;
mod flash;
mod format;
mod ftl;
mod library;
mod manual;
mod replay;
mod run;
mod serve;
mod stats;
mod tenant;
mod top;
mod verilog;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

/// A PCIe storage array for fast non-volatile memory, on which programs do I/O with no system call
#[derive(Parser)]
#[command(
    version,
    after_help = "Example:\n  moneta run --dir db -- sqlite3 db/test.db 'create table t(x)'"
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Format(format::Arguments),
    Serve(serve::Arguments),
    Run(run::Arguments),
    Stats(stats::Arguments),
    Top(top::Arguments),
    Doctor(doctor::Arguments),
    Check(check::Arguments),
    Export(export::Arguments),
    Flash(flash::Arguments),
    Cache(Box<cache::Arguments>),
    Replay(Box<replay::Arguments>),
    Cluster(cluster::Arguments),
    Devices(board::Devices),
    Bind(board::Bind),
    Unbind(board::Unbind),
    Bench(Box<bench::Arguments>),
    Verilog(verilog::Arguments),
    Manual(manual::Arguments),
}

fn main() -> ExitCode {
    moneta_host::log_to_stderr();
    let done = |result: anyhow::Result<()>| result.map(|()| ExitCode::SUCCESS);
    let outcome = match Cli::parse().command {
        Command::Format(arguments) => done(format::main(&arguments)),
        Command::Serve(arguments) => done(serve::main(&arguments)),
        Command::Run(arguments) => run::main(&arguments),
        Command::Stats(arguments) => done(stats::main(&arguments)),
        Command::Top(arguments) => done(top::main(&arguments)),
        Command::Doctor(_) => doctor::main(),
        Command::Manual(arguments) => done(manual::main(&arguments, Cli::command)),
        Command::Check(arguments) => done(check::main(&arguments)),
        Command::Export(arguments) => done(export::main(&arguments)),
        Command::Flash(arguments) => done(flash::main(&arguments)),
        Command::Cache(arguments) => done(cache::main(&arguments)),
        Command::Replay(arguments) => done(replay::main(&arguments)),
        Command::Cluster(arguments) => done(cluster::main(&arguments)),
        Command::Devices(arguments) => done(board::devices(&arguments)),
        Command::Bind(arguments) => done(board::bind(&arguments)),
        Command::Unbind(arguments) => done(board::unbind(&arguments)),
        Command::Bench(arguments) => done(bench::main(&arguments)),
        Command::Verilog(arguments) => done(verilog::main(&arguments)),
    };
    outcome.unwrap_or_else(|error| {
        moneta_host::note(format_args!("{error:#}"));
        ExitCode::FAILURE
    })
}

#[test]
fn every_commands_help_has_an_example_that_parses() {
    fn check(command: &clap::Command) {
        let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
        let example = help.lines().find_map(|line| Some(&line[line.find("moneta ")?..]));
        let example = example.unwrap_or_else(|| panic!("{} has no example", command.get_name()));
        let words = example.split(['>', '|', '&']).next().unwrap().replace("$(id -u)", "0");
        assert!(Cli::try_parse_from(words.split_whitespace()).is_ok(), "{example}");
        command.get_subcommands().filter(|command| !command.is_hide_set()).for_each(check);
    }
    check(&Cli::command());
}
