use crate::field::codes;

/// The 64-bit word with which the device ends a command.
pub mod status_word {
    crate::field::fields! {
        /// A `Status` code.
        STATUS: 0, 3;
        /// Why the media failed the command. It is always 0 on PCM.
        REASON: 3, 4;
    }
}

codes! {
    /// How a command ended: the value of its tag's word in the status table.
    Status {
        /// Not finished. The client stores this before it rings; the device never writes it.
        Pending = 0,
        /// Done. Written data is on the media, and read data is in the buffer.
        Ok = 1,
        /// No single extent of the channel's tree covers the range.
        Miss = 2,
        /// An extent covers the range, but without the right that the operation needs.
        Denied = 3,
        /// The word is no command, is one that only the driver's channel may give, or breaks a rule of flash.
        BadCommand = 4,
        /// The range runs past the end of its region, or names a region that does not exist.
        OutOfRange = 5,
        /// The data would run past the end of the channel's buffer.
        BufferOverrun = 6,
        /// The host failed a DMA read or never answered it, the cluster could not serve the range, or the flash failed. Part of the range may be written.
        DmaError = 7,
    }
}
