use moneta_testbench::*;

#[test]
fn every_pair_of_offsets_keeps_the_bytes_and_a_failure_spoils_only_the_rest_of_its_run() {
    for seed in SEEDS {
        let mut bench = Bench::new(model!(moneta_new_aligner_unit, seed), seed, &[]);
        bench.watch("leave", &["data", "failed"]);
        let mut runs = Vec::new();
        for (from, to) in (0..256).map(|pair| (pair / 16, pair % 16)) {
            let length = random_length(&mut bench.random, 700);
            let data = random_bytes(&mut bench.random, length);
            let failing = bench.random.usize(..4 * (from + length).div_ceil(16));
            bench.send("run", item!(length = length, from = from, to = to));
            for (index, word) in words(from, &data).into_iter().enumerate() {
                bench.send("enter", item!(data = word, failed = index == failing));
            }
            runs.push((to, data, (16 * failing).saturating_sub(from)));
        }

        let total = runs.iter().map(|(to, data, _)| (to + data.len()).div_ceil(16)).sum();
        let mut out = bench.collect("leave", total).into_iter();
        for (to, data, good_bytes) in runs {
            let run: Vec<Item> = out.by_ref().take((to + data.len()).div_ceil(16)).collect();
            assert_eq!(bytes(run.iter().map(|word| word.wide("data")))[to..][..data.len()], data);
            for (index, word) in run.iter().enumerate() {
                let holds_a_bad_byte = (16 * (index + 1) - to).min(data.len()) > good_bytes;
                assert!(word.get("failed") == 1 || !holds_a_bad_byte);
                assert!(word.get("failed") == 0 || good_bytes < data.len());
            }
        }
        assert_eq!(out.next(), None);
    }
}
