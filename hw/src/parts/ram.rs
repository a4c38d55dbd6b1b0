use rust_hdl_widgets::ramrom::ram::RAM;

use crate::hdl::*;

block! {
    /// A block RAM whose depth, a power of two, is chosen at elaboration. Addresses wrap.
    ///
    /// Latency: 1 cycle. A read of the address being written returns the old word.
    pub struct Ram<T: Synth>(depth: usize) {
        pub clock: Signal<In, Clock>,
        pub read_address: Signal<In, Bits<16>>,
        pub read_data: Signal<Out, T>,
        pub write_address: Signal<In, Bits<16>>,
        pub write_data: Signal<In, T>,
        pub write_enable: Signal<In, bool>,
        last: Constant<Bits<16>> = constant(depth - 1),
        cells: Cells<T> = Cells { ram: RAM::default(), depth },
    }
}

impl<T: Synth> Logic for Ram<T> {
    #[hdl_gen]
    fn update(&mut self) {
        self.cells.read_clock.next = self.clock.val();
        self.cells.write_clock.next = self.clock.val();
        self.cells.read_address.next = self.read_address.val() & self.last.val();
        self.cells.write_address.next = self.write_address.val() & self.last.val();
        self.cells.write_data.next = self.write_data.val();
        self.cells.write_enable.next = self.write_enable.val();
        self.read_data.next = self.cells.read_data.val();
    }
}

/// RustHDL's `RAM` takes its depth from a type parameter, which would make every block above it
/// generic. This has the ports of the deepest one, and the Verilog of the one asked for.
struct Cells<T: Synth> {
    ram: RAM<T, 16>,
    depth: usize,
}

impl<T: Synth> std::ops::Deref for Cells<T> {
    type Target = RAM<T, 16>;

    fn deref(&self) -> &Self::Target {
        &self.ram
    }
}

impl<T: Synth> std::ops::DerefMut for Cells<T> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.ram
    }
}

impl<T: Synth> Logic for Cells<T> {
    fn update(&mut self) {
        self.ram.update();
    }

    fn hdl(&self) -> Verilog {
        macro_rules! of_depth {
            ($($bits:literal)+) => {
                match self.depth {
                    $(depth if depth == 1 << $bits => RAM::<T, $bits>::default().hdl(),)+
                    depth => panic!("no RAM has {depth} words"),
                }
            };
        }
        of_depth!(1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16)
    }
}

impl<T: Synth> Block for Cells<T> {
    fn connect_all(&mut self) {
        self.ram.connect_all();
    }

    fn update_all(&mut self) {
        self.ram.update_all();
    }

    fn has_changed(&self) -> bool {
        self.ram.has_changed()
    }

    fn accept(&self, name: &str, probe: &mut dyn Probe) {
        probe.visit_start_scope(name, self);
        self.read_clock.accept("read_clock", probe);
        self.read_address.accept("read_address", probe);
        self.read_data.accept("read_data", probe);
        self.write_clock.accept("write_clock", probe);
        self.write_address.accept("write_address", probe);
        self.write_data.accept("write_data", probe);
        self.write_enable.accept("write_enable", probe);
        probe.visit_end_scope(name, self);
    }
}
