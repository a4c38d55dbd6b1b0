use moneta_abi::BLOCK_BYTES;

use crate::extent::format::Superblock;

pub const MAX_FILE_BYTES: u64 = 1 << 44;
pub const MAX_NAME_BYTES: usize = 255;
pub const MAX_TARGET_BYTES: usize = 4095;
/// Of one value. A new directory's two ACLs must fit a frame.
pub const MAX_XATTR_BYTES: usize = 8192;

/// Live metadata may fill three quarters of a half of the log. The rest, at least 64 KiB, holds the
/// largest transaction.
pub fn weight_limit(superblock: &Superblock) -> u64 {
    superblock.log_blocks * BLOCK_BYTES / 4 * 3
}
