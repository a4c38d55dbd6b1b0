//! What the cluster has agreed on in one epoch, and how that follows from the last. This has no I/O.

use moneta_abi::network::{MAX_NODES, Route, Standing};

use crate::Cluster;
use crate::nodes::Nodes;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct View {
    pub epoch: u32,
    /// One host at a time may use the cluster.
    pub exclusive: bool,
    pub members: Nodes,
    /// The members whose hosts may have writes under way.
    pub hosts: Nodes,
    /// The regions whose home copy, and whose mirror, may lack a completed write.
    pub stale: [Nodes; 2],
    /// The regions whose copies both have every completed write, but may differ in one that never completed.
    pub unsure: Nodes,
}

/// How a repair has left the regions that it went through.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Findings {
    pub same: Nodes,
    /// They are unsure, and cannot be mended until a view has made one copy stale.
    pub different: Nodes,
}

/// What has been found of the nodes that answer.
#[derive(Clone, Copy, Debug, Default)]
pub struct Census {
    pub members: Nodes,
    pub hosts: Nodes,
    /// They have lost their memory of the last view, and with it perhaps writes that were not yet stable.
    pub restarted: Nodes,
    /// They have media with no label.
    pub blank: Nodes,
    /// The epoch in each node's label, or 0.
    pub labelled: [u32; MAX_NODES],
    /// They have abandoned a write, or did not leave in good order.
    pub abandoned: Nodes,
    /// From a repair during the last epoch.
    pub findings: Findings,
    /// Where no current copy is left, take whichever there is.
    pub force: bool,
}

/// Drops the copies whose label has an older epoch than another's: an image that was put back, or
/// that missed views of which a forced one knows nothing.
pub fn keep_newest<T>(copies: &mut Vec<T>, epoch: impl Fn(&T) -> u32) {
    let newest = copies.iter().map(&epoch).max();
    copies.retain(|copy| Some(epoch(copy)) == newest);
}

impl View {
    /// Whether bytes that were the same in both copies during this view still are.
    pub fn is_undisturbed(self, census: Census) -> bool {
        census.members == self.members
            && (census.restarted | census.blank).is_empty()
            && !self.lost_a_writer(census)
    }

    fn lost_a_writer(self, Census { members, restarted, abandoned, .. }: Census) -> bool {
        !(self.hosts & ((self.hosts - members) | restarted | abandoned)).is_empty()
    }

    pub fn next(self, cluster: &Cluster, epoch: u32, census: Census) -> Self {
        let Census { members, hosts, restarted, blank, labelled, findings, force, .. } = census;
        let mut next = Self { epoch, members, hosts, ..self };
        let (lost_a_writer, repaired) = (self.lost_a_writer(census), findings.same);
        for (region, route) in cluster.routes().iter().enumerate() {
            let (nodes, copies) = (route.copies.map(|copy| copy.node), 0..cluster.copies());
            let mut stale = [0, 1].map(|copy| {
                copies.contains(&copy)
                    && (blank.has(nodes[copy])
                        || self.stale[copy].has(region) && !repaired.has(region))
            });
            let mut usable: Vec<usize> =
                copies.clone().filter(|&copy| members.has(nodes[copy]) && !stale[copy]).collect();
            if usable.is_empty() && force {
                usable.extend(
                    copies
                        .clone()
                        .filter(|&copy| members.has(nodes[copy]))
                        .min_by_key(|&copy| blank.has(nodes[copy])),
                );
            }
            if !self.hosts.is_empty() && usable.iter().any(|&copy| !restarted.has(nodes[copy])) {
                usable.retain(|&copy| !restarted.has(nodes[copy]));
            }
            keep_newest(&mut usable, |&copy| labelled[nodes[copy]]);
            if findings.different.has(region) {
                usable.truncate(1);
            }
            // With no copy to go on with, nothing is written, and none becomes stale.
            for copy in copies.filter(|_| !usable.is_empty()) {
                stale[copy] = !usable.contains(&copy);
            }
            let is_unsure =
                force || lost_a_writer || self.unsure.has(region) && !repaired.has(region);
            next.unsure.set(region, cluster.mirror && is_unsure && stale == [false; 2]);
            next.stale.iter_mut().zip(stale).for_each(|(set, is_stale)| set.set(region, is_stale));
        }
        next
    }

    /// The node table.
    pub fn routes(self, cluster: &Cluster) -> Vec<Route> {
        let mut routes = cluster.routes();
        for (region, route) in routes.iter_mut().enumerate() {
            let copies = &mut route.copies[..cluster.copies()];
            let is_there = |node| self.members.has(node);
            let is_current = |(index, copy): (usize, &moneta_abi::network::Replica)| {
                is_there(copy.node) && !self.stale[index].has(region)
            };
            let Some(leader) = copies.iter().enumerate().position(is_current) else { continue };
            for (index, copy) in
                copies.iter_mut().enumerate().filter(|(_, copy)| is_there(copy.node))
            {
                let is_behind = index != leader && (self.stale[index] | self.unsure).has(region);
                copy.standing = if is_behind { Standing::Behind } else { Standing::Current };
            }
        }
        routes
    }

    /// The regions with a copy that has this standing.
    pub fn regions_with(self, cluster: &Cluster, standing: Standing) -> Nodes {
        let has = |route: &Route| {
            route.copies[..cluster.copies()].iter().any(|copy| copy.standing == standing)
        };
        self.routes(cluster)
            .iter()
            .enumerate()
            .filter(|(_, route)| has(route))
            .map(|(region, _)| region)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::super::Member;
    use super::*;

    fn mirrored(nodes: usize) -> Cluster {
        let node = |index| Member { name: format!("n{index}"), bytes: 1 << 20 };
        Cluster { mirror: true, ..Cluster::new(1, (0..nodes).map(node).collect()) }
    }

    #[test]
    fn a_lost_writer_leaves_regions_unsure_and_a_clean_stop_does_not() {
        let (cluster, all) = (mirrored(3), Nodes(7));
        let running = View { members: all, hosts: Nodes(1), ..View::default() };
        let census = Census { members: all, ..Census::default() };
        let restart = Census { restarted: all, ..census };
        assert_eq!(running.next(&cluster, 1, restart).unsure, all);
        assert_eq!(
            running.next(&cluster, 1, census).next(&cluster, 2, restart).unsure,
            Nodes::NONE
        );
    }

    #[test]
    fn an_unsure_mirror_stands_in_for_its_home_until_it_is_to_be_mended() {
        let (cluster, all) = (mirrored(3), Nodes(7));
        let unsure = View { members: all, unsure: all, ..View::default() };
        let served_without_the_first = |view: View| {
            let census = Census { members: Nodes(6), ..Census::default() };
            view.next(&cluster, 2, census).regions_with(&cluster, Standing::Current)
        };
        assert_eq!(served_without_the_first(unsure), all);

        let findings = Findings { same: Nodes(6), different: Nodes(1) };
        let mending =
            unsure.next(&cluster, 1, Census { members: all, findings, ..Census::default() });
        assert_eq!(served_without_the_first(mending), Nodes(6));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        /// In each view a write goes to every copy in use, and a repair may finish.
        #[test]
        fn a_copy_that_can_be_read_has_every_write(steps in proptest::collection::vec(any::<([u8; 3], bool)>(), 1..40)) {
            let cluster = mirrored(5);
            let (mut view, mut findings) = (View::default(), Findings::default());
            let (mut written, mut held) = ([0; 5], [[0; 2]; 5]);
            for (epoch, ([members, restarted, blank], repairs)) in (1..).zip(steps) {
                let members = Nodes(members.into()) & cluster.all();
                let blank = members & Nodes((blank & restarted & 0x11).into());
                let census = Census { members, hosts: members, restarted: Nodes(restarted.into()), blank, findings, ..Census::default() };
                view = view.next(&cluster, epoch, census);
                findings.same = if repairs { view.regions_with(&cluster, Standing::Behind) } else { Nodes::NONE };
                for (region, route) in view.routes(&cluster).iter().enumerate() {
                    let is_served = route.copies.iter().any(|copy| copy.standing == Standing::Current);
                    for (copy, held) in route.copies.iter().zip(&mut held[region]) {
                        *held = if blank.has(copy.node) { -1 } else { *held };
                        prop_assert!(copy.standing != Standing::Current || *held == written[region]);
                        if copy.standing != Standing::Absent && (repairs || *held == written[region]) {
                            *held = written[region] + 1;
                        }
                    }
                    written[region] += i32::from(is_served);
                }
            }
        }
    }
}
