//! Formal proofs about the emitted Verilog of small blocks, with Yosys and ABC.
//!
//! Each `.sv` file is the body of a module around the block of its name, whose ports it sees. All
//! inputs are free unless it assumes otherwise. Each proof must also fail on a broken block.

mod prover;

use prover::{Method, Proof};

/// What a batch holds is left free, so the table may hold anything.
fn protection() -> Proof {
    Proof::new("protection", Method::Induction { steps: 5 })
        .leaving_free("updater$entries$items$cells")
}

#[test]
fn a_request_passes_only_under_a_node_of_its_tree_and_every_walk_ends() {
    let proof = protection();
    proof.holds();
    proof.fails_with("walker", "covered = request", " <= ", " >= ");
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn the_protection_proof_finds_other_faults() {
    let proof = protection();
    proof.fails_with("walker", "if (~allowed)", "~allowed", "0");
    proof.fails_with("walker", "max_depth)", "(depth$q != max_depth)", "1");
    proof.fails_with("updater", "writes$enter$valid = ", "~walking", "1");
}

#[test]
fn a_command_passes_only_inside_the_array_and_its_channels_buffer() {
    let proof = Proof::new("decoder", Method::Induction { steps: 2 });
    proof.holds();
    proof.fails_with("", "buffer_bytes)", " >= ", " > ");
    proof.fails_with("", "privileged = ", " == ", " >= ");
}

#[test]
fn a_request_carries_its_own_channels_window() {
    let proof = Proof::new("channels", Method::Bounded { cycles: 21 })
        .leaving_free("dispatcher$commands$cells");
    proof.holds();
    proof.fails_with("dispatcher", "windows$read_address = ", "16'hffff", "16'h0");
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn the_scheduler_moves_only_a_requests_own_bytes() {
    let proof = Proof::new("scheduler", Method::Induction { steps: 2 }).leaving_free("*$cells");
    proof.holds();
    proof.fails_with("writer", "fetch_end = ", "32'hf;", "32'h1f;");
}

#[test]
fn a_fragment_lies_inside_its_segment_and_fits_a_slot() {
    let proof = Proof::new("fragmenter", Method::Induction { steps: 2 }).leaving_free("segmenter");
    proof.holds();
    proof.fails_with("", "room = ", "32'h1 -", "32'h2 -");
}

#[test]
fn dma_reads_stay_inside_the_buffer() {
    let proof = Proof::new("dma_read", Method::Invariant).leaving_free("reorder");
    proof.holds();
    proof.fails_with("", "room = ", "32'h1 -", "32'h2 -");
}

#[test]
fn dma_writes_stay_inside_the_buffer() {
    let proof = Proof::new("dma_write", Method::Induction { steps: 3 }).leaving_free("*$cells");
    proof.holds();
    proof.fails_with("", "room = ", "32'h1 -", "32'h2 -");
}

#[test]
fn a_status_goes_to_its_own_word_of_the_status_table() {
    let proof = Proof::new("completion", Method::Induction { steps: 1 }).leaving_free("interrupts");
    proof.holds();
    proof.fails_with("", "status_table |", "REGISTER_SHIFT", "4");
}

#[test]
fn a_packet_has_the_address_and_length_that_it_was_asked_for() {
    let proof = Proof::new("transmitter", Method::Invariant);
    proof.holds();
    proof.fails_with("", "address = ", "WINDOW_SHIFT", "20");
}

#[test]
fn no_physical_tag_is_held_twice() {
    let proof = Proof::new("tags", Method::Invariant);
    proof.holds();
    proof.fails_with("", "available = ", "(unused$q != count)", "1");
    proof.fails_with("", "returned$push$valid = ", "completed$ready", "1");
}

#[test]
fn a_fifo_keeps_its_items_in_order() {
    let proof = Proof::new("fifo", Method::Invariant);
    proof.holds();
    proof.fails_with("", "pop$valid = ", "showing$q", "occupied$q");
}

#[test]
fn a_command_for_flash_stays_inside_the_block_at_its_address() {
    let proof = Proof::new("nand_locator", Method::Bounded { cycles: 26 });
    proof.holds();
    proof.fails_with("", "(page$q >= geometry", "page$q >= ", "page$q > ");
}

#[test]
fn the_engine_keeps_the_rules_of_flash_and_empties_a_block_for_its_new_owner() {
    let proof = Proof::new("nand_engine", Method::Induction { steps: 2 });
    proof.holds();
    proof.fails_with("", "!= seal)", "seal", "response$item");
    proof.fails_with("", "!= block$q", " != ", " < ");
}
