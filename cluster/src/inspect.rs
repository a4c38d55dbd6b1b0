//! Reads the labels of a cluster that is not running.

use crate::Result;
use crate::label::{self, Label};
use crate::view::keep_newest;
use crate::{Cluster, ClusterError, Region};

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Inspection {
    /// For each region, the copies that have every completed write, as in [`Region::copies`].
    pub current: Vec<Vec<(usize, u64)>>,
    /// Whether each region's current copies must be the same in every byte.
    pub settled: Vec<bool>,
}

impl Cluster {
    pub const LABEL_BYTES: usize = 32;

    fn decode_label(&self, node: usize, bytes: [u8; Self::LABEL_BYTES]) -> Result<Option<Label>> {
        Label::decode(self, node, [0, 1].map(|word| u128::from_le_bytes(bytes.as_chunks().0[word])))
    }

    /// Takes the label of each node whose image is at hand.
    pub fn inspect(&self, labels: &[(usize, [u8; Self::LABEL_BYTES])]) -> Result<Inspection> {
        let mut found: Vec<(usize, Label)> = Vec::new();
        for &(node, bytes) in labels {
            found.extend(self.decode_label(node, bytes)?.map(|label| (node, label)));
        }
        let (_, last) = *found
            .iter()
            .max_by_key(|(_, label)| label.view.epoch)
            .ok_or(ClusterError::Unformatted)?;
        if let Some(&(node, _)) = found.iter().find(|(_, label)| label.nonce != last.nonce) {
            return Err(ClusterError::Unfit {
                node,
                name: self.nodes[node].name.clone(),
                why: label::FROM_ANOTHER_FORMATTING,
            });
        }
        let view = last.view;
        let epoch_of = |node| {
            found.iter().find(|(other, _)| *other == node).map(|(_, label)| label.view.epoch)
        };
        let current = |(index, region): (usize, Region)| {
            let copies = region.copies.into_iter().zip(view.stale);
            let mut usable: Vec<_> = copies
                .filter(|(_, stale)| !stale.has(index))
                .filter_map(|(copy, _)| Some((copy, epoch_of(copy.0)?)))
                .collect();
            keep_newest(&mut usable, |&(_, epoch)| epoch);
            usable.into_iter().map(|(copy, _)| copy).collect()
        };
        let regions = self.regions();
        Ok(Inspection {
            settled: (0..regions.len())
                .map(|region| view.hosts.is_empty() && !view.unsure.has(region))
                .collect(),
            current: regions.into_iter().enumerate().map(current).collect(),
        })
    }
}
