use std::collections::VecDeque;

use moneta_testbench::*;

/// What the host's memory holds at a word.
fn word_at(window: u64, index: u64) -> u128 {
    fastrand::Rng::with_seed(window << 16 | index).u128(..)
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    Poisoned,
    Aborted,
    Lost,
}

#[test]
fn reads_come_out_in_order_from_shuffled_completions_and_only_faulty_ones_fail() {
    for seed in SEEDS {
        let most_words = 8 << (seed % 3);
        let settings = [("link_max_read_request", seed % 3), ("timeout", 5000)];
        let mut bench = Bench::new(model!(moneta_new_dma_read_unit, seed), seed, &settings);
        bench.watch("request", &["window", "offset", "dwords", "tag"]);
        bench.watch("words", &["data", "failed"]);
        bench.never_pause("completion");
        // Its table clears itself, as it does in the core long before that is ready.
        bench.idle(32);
        let mut expected = VecDeque::new();
        for window in 0..120 {
            let (first, count) =
                (bench.random.u64(..65_000), random_length(&mut bench.random, 513) as u64);
            bench.send("fetch", item!(window = window, first = first, words = count));
            expected.extend((first..first + count).map(|index| word_at(window, index)));
        }

        // The completions still to send for each request, and for each word whether it may or must fail.
        let mut owed: Vec<VecDeque<Item>> = Vec::new();
        let mut verdicts = VecDeque::new();
        let mut failures = 0;
        while !expected.is_empty() {
            bench.step();
            for request in bench.take("request") {
                let (first, count, tag) =
                    (request.get("offset") / 16, request.get("dwords") / 4, request.get("tag"));
                assert_eq!(
                    first / most_words,
                    (first + count - 1) / most_words,
                    "a request crosses its size's boundary"
                );
                let fault = [Fault::Poisoned, Fault::Aborted, Fault::Lost]
                    .get(bench.random.usize(..60))
                    .copied();
                let struck = bench.random.u64(..count);
                let mut pieces = VecDeque::new();
                for index in 0..count {
                    verdicts.push_back((fault.is_some(), fault.is_some() && index >= struck));
                    let data = word_at(request.get("window"), first + index);
                    match fault {
                        Some(Fault::Aborted) if index > struck => {}
                        Some(Fault::Lost) if index == struck => {}
                        Some(Fault::Aborted) if index == struck => {
                            pieces.push_back(item!(tag = tag, remaining = 1, failed = true))
                        }
                        _ => pieces.push_back(item!(
                            tag = tag,
                            remaining = count - index,
                            failed = fault.is_some() && index == struck,
                            data = data
                        )),
                    }
                }
                owed.extend((!pieces.is_empty()).then_some(pieces));
            }
            if !owed.is_empty() && bench.random.bool() {
                let chosen = bench.random.usize(..owed.len());
                bench.send("completion", owed[chosen].pop_front().unwrap());
                owed.retain(|pieces| !pieces.is_empty());
            }
            for word in bench.take("words") {
                let ((may_fail, must_fail), data) =
                    (verdicts.pop_front().unwrap(), expected.pop_front().unwrap());
                failures += word.get("failed");
                assert!(if word.get("failed") == 1 {
                    may_fail
                } else {
                    !must_fail && word.wide("data") == data
                });
            }
        }
        assert!(failures > 0);
    }
}

#[test]
fn writes_cover_exactly_their_bytes_in_packets_that_fit_the_payload_size() {
    for seed in SEEDS {
        let most_bytes = 128 << (seed % 3);
        let mut bench = Bench::new(
            model!(moneta_new_dma_write_unit, seed),
            seed,
            &[("link_max_payload", seed % 3)],
        );
        bench.watch("request", &["window", "offset", "dwords", "first_enables", "last_enables"]);
        bench.watch("payload", &["item"]);
        bench.watch("finished", &["tag"]);
        let (mut expected, mut finishing) = (Vec::new(), Vec::new());
        for window in 0..150u64 {
            let (first, length) =
                (bench.random.u64(..1_000_000), random_length(&mut bench.random, 8192));
            let (data, finishes) =
                (random_bytes(&mut bench.random, length), window == 149 || bench.random.bool());
            bench.send(
                "delivery",
                item!(
                    window = window,
                    first = first,
                    length = length,
                    tag = window % 64,
                    finishes = finishes
                ),
            );
            words(first as usize % 16, &data)
                .into_iter()
                .for_each(|word| bench.send("words", item!(item = word)));
            expected.extend((first..).zip(data).map(|(offset, byte)| (window, offset, byte)));
            finishing.extend(finishes.then(|| item!(tag = window % 64)));
        }
        assert_eq!(bench.collect("finished", finishing.len()), finishing);

        let mut payload = bench.take("payload").into_iter().map(|word| word.wide("item"));
        let mut written = Vec::new();
        for request in bench.take("request") {
            let (start, dwords) = (request.get("offset") & !3, request.get("dwords"));
            assert_eq!(start / most_bytes, (start + 4 * dwords - 1) / most_bytes);
            let enables = |dword| match dword {
                0 => request.get("first_enables"),
                _ if dword == dwords - 1 => request.get("last_enables"),
                _ => 15,
            };
            let data = bytes(payload.by_ref().take(dwords.div_ceil(4) as usize));
            let enabled = (0..4 * dwords).filter(|byte| enables(byte / 4) >> (byte % 4) & 1 == 1);
            written.extend(
                enabled.map(|byte| (request.get("window"), start + byte, data[byte as usize])),
            );
        }
        assert!(written == expected && payload.next().is_none());
    }
}
