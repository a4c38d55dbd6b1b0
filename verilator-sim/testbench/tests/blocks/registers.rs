use moneta_abi::registers::{self, Access, SETTINGS};
use moneta_testbench::*;

fn bench(seed: u64) -> Bench {
    let steady =
        [("capacity", 5 << 30), ("layout_controllers", 5), ("ready", 1), ("answer_valid", 1)];
    let mut bench = Bench::new(model!(moneta_new_registers_unit, seed), seed, &steady);
    bench.watch("reply", &["value", "load_tag"]);
    bench.watch("query", &[]);
    bench.never_pause("load");
    bench
}

/// Sends all the reads back to back, and checks that the replies come in order.
fn read(bench: &mut Bench, places: &[(u64, u64)]) -> Vec<u64> {
    for (tag, &(page, offset)) in places.iter().enumerate() {
        bench.send(
            "load",
            item!(
                page = page,
                offset = offset,
                tag = tag,
                whole = offset % 8 == 0,
                supported = true
            ),
        );
    }
    let replies = bench.collect("reply", places.len());
    assert!(replies.iter().map(|reply| reply.get("load_tag")).eq(0..places.len() as u64));
    replies.iter().map(|reply| reply.get("value")).collect()
}

#[test]
fn settings_start_as_documented_and_take_stores_only_from_page_zero() {
    for seed in SEEDS {
        let mut bench = bench(seed);
        let described = SETTINGS.map(|register| match register.access {
            Access::Setting { width, initial } => (width, initial),
            access => panic!("{access:?}"),
        });
        let mut expected = described.map(|(_, initial)| initial);
        for _ in 0..20 {
            assert_eq!(read(&mut bench, &SETTINGS.map(|register| (0, register.offset))), expected);
            let outputs = [
                "ordered",
                "read_window",
                "dma_timeout",
                "media_read_cycles",
                "media_write_cycles",
                "media_row_bits",
                "media_selective",
                "media_gap_interval",
            ];
            let mut effective = expected;
            effective[5] = effective[5].clamp(4, 13);
            assert_eq!(outputs.map(|port| bench.get(port)), effective);
            assert_eq!(bench.get("media_row_mask"), (1 << effective[5]) - 1);

            for _ in 0..6 {
                let (index, value, page) = (
                    bench.random.usize(..8),
                    bench.random.u64(..),
                    bench.random.u64(..2) * bench.random.u64(..1024),
                );
                bench.send(
                    "store",
                    item!(page = page, offset = SETTINGS[index].offset, value = value),
                );
                if page == 0 {
                    expected[index] = value % (1 << described[index].0);
                }
            }
            while bench.unsent("store") > 0 {
                bench.step();
            }
        }
    }
}

#[test]
fn the_device_describes_itself_to_the_driver_alone() {
    let mut bench = bench(0);
    let offsets = [registers::ID, registers::GEOMETRY, registers::CAPACITY, registers::READY]
        .map(|register| register.offset);
    assert_eq!(
        read(&mut bench, &offsets.map(|offset| (0, offset))),
        [0x4d4f_4e45_5441_0001, 0x0540_4000_0400, 5 << 30, 1]
    );
    assert_eq!(read(&mut bench, &offsets.map(|offset| (1, offset))), [0; 4]);
    assert_eq!(read(&mut bench, &[(0, registers::ID.offset + 4)]), [0x4d4f_4e45]);
}

#[test]
fn a_read_on_each_of_256_tags_at_once_is_answered() {
    assert_eq!(read(&mut bench(1), &[(0, registers::READY.offset); 256]), [1; 256]);
}
