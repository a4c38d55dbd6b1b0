//! A node's label: the first two words of its array's last line. Each is written whole, and ends with
//! the low 16 bits of the CRC-32 of its other 14 bytes. New media, all zeros, has neither.

use crate::nodes::Nodes;
use crate::view::View;
use crate::{Cluster, ClusterError};

/// Every version of the first word starts with these bytes, and then its number.
const MAGIC: [u8; 4] = *b"MQSN";
const VERSION: u8 = 1;

pub const FROM_ANOTHER_FORMATTING: &str = "its image is from another formatting of the cluster than the others'. Put the right image back";

fn sealed(mut bytes: [u8; 16]) -> u128 {
    let check = crc32fast::hash(&bytes[..14]) as u16;
    bytes[14..].copy_from_slice(&check.to_le_bytes());
    u128::from_le_bytes(bytes)
}

/// The first word: the magic, the version, the node, the layout's fingerprint and the nonce.
pub fn identity(cluster: &Cluster, node: usize, nonce: u32) -> u128 {
    let fields = [
        &MAGIC[..],
        &[VERSION, node as u8],
        &cluster.fingerprint().to_le_bytes(),
        &nonce.to_le_bytes(),
        &[0; 2],
    ];
    sealed(fields.concat().try_into().expect("they fill a word"))
}

impl View {
    /// The second word, which is also each node's memo: the epoch, with bit 31 for an exclusive
    /// cluster, and then five sets.
    pub fn encode(self) -> u128 {
        let Self { epoch, exclusive, members, hosts, stale: [homes, mirrors], unsure } = self;
        let sets = [members, hosts, homes, mirrors, unsure]
            .iter()
            .rev()
            .fold(0, |word, set| word << 16 | u128::from(set.0));
        sealed((sets << 32 | u128::from(exclusive) << 31 | u128::from(epoch)).to_le_bytes())
    }

    pub fn decode(word: u128) -> Option<Self> {
        let [members, hosts, homes, mirrors, unsure] =
            [32, 48, 64, 80, 96].map(|at| Nodes((word >> at) as u16));
        let (epoch, exclusive) = (word as u32 % (1 << 28), word >> 31 & 1 == 1);
        Some(Self { epoch, exclusive, members, hosts, stale: [homes, mirrors], unsure })
            .filter(|view| view.encode() == word)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Label {
    /// Drawn when the cluster was formatted.
    pub nonce: u32,
    pub view: View,
}

impl Label {
    /// `None` if the node has never been part of a cluster.
    pub fn decode(
        cluster: &Cluster,
        node: usize,
        [first, second]: [u128; 2],
    ) -> Result<Option<Self>, ClusterError> {
        let (bytes, name) = (first.to_le_bytes(), cluster.nodes[node].name.clone());
        let (nonce, is_whole) = ((first >> 80) as u32, sealed(bytes) == first);
        let unfit = |why| Err(ClusterError::Unfit { node, name, why });
        match View::decode(second) {
            _ if first == 0 => Ok(None),
            _ if is_whole && bytes.starts_with(&MAGIC) && bytes[4] > VERSION => {
                unfit("its label has a newer format version. Use a newer moneta")
            }
            Some(view) if first == identity(cluster, node, nonce) => Ok(Some(Self { nonce, view })),
            Some(_) if is_whole => unfit(
                "it was formatted as another node, or for other sizes or mirroring. Put the cluster's file back as it was",
            ),
            _ => unfit(
                "its label is damaged. Restore its image; with mirroring, you can also remove it to have it rebuilt",
            ),
        }
    }
}
