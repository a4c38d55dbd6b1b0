use crate::hdl::*;

/// `wide` · `narrow` + `addend`, from two 16-bit multipliers.
///
/// Latency: 2 cycles, through which `addend` must stand.
#[derive(Default, LogicBlock)]
pub struct MultiplyAdd {
    pub clock: Signal<In, Clock>,
    pub wide: Signal<In, Bits<32>>,
    pub narrow: Signal<In, Bits<16>>,
    pub addend: Signal<In, Bits<32>>,
    pub result: Signal<Out, Bits<48>>,
    low: DFF<Bits<32>>,
    high: DFF<Bits<32>>,
    sum: DFF<Bits<48>>,
}

impl Logic for MultiplyAdd {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, low, high, sum);
        self.low.d.next = self.wide.val().get_bits::<16>(0) * self.narrow.val();
        self.high.d.next = self.wide.val().get_bits::<16>(16) * self.narrow.val();
        self.sum.d.next = (bit_cast::<48, 32>(self.high.q.val()) << 16)
            + bit_cast::<48, 32>(self.low.q.val())
            + bit_cast::<48, 32>(self.addend.val());
        self.result.next = self.sum.q.val();
    }
}
