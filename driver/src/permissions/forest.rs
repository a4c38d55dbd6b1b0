//! Red-black trees, one for each channel, whose nodes share a table of fixed size.
//!
//! A node's index is its place in the device's table, which is why no library's tree will do. The
//! forest notes each node and root whose copy on the device has gone out of date.

use std::collections::BTreeSet;

use moneta_abi::ChannelId;
use moneta_abi::table::{Entry, Extent, NodeIndex};

type Link = Option<NodeIndex>;
const LEFT: usize = 0;
const RIGHT: usize = 1;

#[derive(Clone, Copy, Default)]
struct Node {
    extent: Extent,
    children: [Link; 2],
    parent: Link,
    red: bool,
    /// `None` while the node is free.
    owner: Option<ChannelId>,
}

#[derive(Clone, Copy, Default)]
struct Tree {
    root: Link,
    size: usize,
}

pub struct Forest {
    nodes: Vec<Node>,
    free: Vec<NodeIndex>,
    trees: Vec<Tree>,
    changed_nodes: BTreeSet<NodeIndex>,
    changed_roots: BTreeSet<ChannelId>,
}

impl std::ops::Index<NodeIndex> for Forest {
    type Output = Extent;

    fn index(&self, index: NodeIndex) -> &Extent {
        &self.node(index).extent
    }
}

impl Forest {
    pub fn new(nodes: usize) -> Self {
        Self {
            nodes: vec![Node::default(); nodes],
            free: (0..nodes as NodeIndex).rev().collect(),
            trees: vec![Tree::default(); ChannelId::LIMIT],
            changed_nodes: BTreeSet::new(),
            changed_roots: BTreeSet::new(),
        }
    }

    pub fn capacity(&self) -> usize {
        self.nodes.len()
    }

    pub fn in_use(&self) -> usize {
        self.nodes.len() - self.free.len()
    }

    pub fn size(&self, channel: ChannelId) -> usize {
        self.trees[channel.index()].size
    }

    pub fn owner(&self, index: NodeIndex) -> Option<ChannelId> {
        self.node(index).owner
    }

    fn node(&self, index: NodeIndex) -> &Node {
        &self.nodes[usize::from(index)]
    }

    fn node_mut(&mut self, index: NodeIndex) -> &mut Node {
        &mut self.nodes[usize::from(index)]
    }

    fn is_red(&self, link: Link) -> bool {
        link.is_some_and(|index| self.node(index).red)
    }

    /// The channel's lowest extent that ends at or after `block`.
    pub fn at_or_after(&self, channel: ChannelId, block: u32) -> Link {
        let (mut link, mut found) = (self.trees[channel.index()].root, None);
        while let Some(index) = link {
            let reaches = self[index].last >= block;
            found = if reaches { link } else { found };
            link = self.node(index).children[if reaches { LEFT } else { RIGHT }];
        }
        found
    }

    /// The new extent must keep the node's place in the order.
    pub fn replace(&mut self, index: NodeIndex, extent: Extent) {
        self.node_mut(index).extent = extent;
        self.changed_nodes.insert(index);
    }

    /// The extent must overlap none of the channel's others, and a node must be free.
    pub fn insert(&mut self, channel: ChannelId, extent: Extent) {
        let (mut parent, mut side, mut link) = (None, LEFT, self.trees[channel.index()].root);
        while let Some(index) = link {
            (parent, side) = (link, usize::from(extent.first > self[index].first));
            link = self.node(index).children[side];
        }
        let mut index = self.free.pop().expect("the caller has made room");
        *self.node_mut(index) = Node { extent, red: true, owner: Some(channel), ..Node::default() };
        self.changed_nodes.insert(index);
        self.trees[channel.index()].size += 1;
        self.attach(channel, parent, side, Some(index));

        // Mend a red node with a red parent, moving up.
        while let Some(mut parent) = self.node(index).parent.filter(|&parent| self.node(parent).red)
        {
            let grandparent = self.node(parent).parent.expect("the root is black");
            let side = self.side(parent);
            let uncle = self.node(grandparent).children[1 - side];
            self.node_mut(grandparent).red = true;
            if let Some(uncle) = uncle.filter(|&uncle| self.node(uncle).red) {
                self.node_mut(parent).red = false;
                self.node_mut(uncle).red = false;
                index = grandparent;
            } else {
                if self.side(index) != side {
                    parent = self.rotate(channel, parent, side);
                }
                self.node_mut(parent).red = false;
                self.rotate(channel, grandparent, 1 - side);
                break;
            }
        }
        let root = self.trees[channel.index()].root.expect("a node was just added");
        self.node_mut(root).red = false;
    }

    /// Removes a node's extent. Other extents may move to other nodes.
    pub fn remove(&mut self, mut index: NodeIndex) {
        let channel = self.owner(index).expect("the node is in use");
        if let [Some(_), Some(mut successor)] = self.node(index).children {
            while let Some(lower) = self.node(successor).children[LEFT] {
                successor = lower;
            }
            self.replace(index, self[successor]);
            index = successor;
        }

        let Node { children, parent, red, .. } = *self.node(index);
        let (child, side) = (children[LEFT].or(children[RIGHT]), self.side(index));
        self.attach(channel, parent, side, child);
        *self.node_mut(index) = Node::default();
        self.changed_nodes.remove(&index);
        self.free.push(index);
        self.trees[channel.index()].size -= 1;

        match (child, parent) {
            (Some(child), _) => self.node_mut(child).red = false,
            (None, Some(parent)) if !red => self.restore_black_height(channel, parent, side),
            (None, _) => {}
        }
    }

    /// Mends a tree in which the subtree on `side` of `parent` has one black node too few.
    fn restore_black_height(&mut self, channel: ChannelId, mut parent: NodeIndex, mut side: usize) {
        loop {
            let sibling_of = |forest: &Self| {
                forest.node(parent).children[1 - side].expect("that side is the taller")
            };
            let mut sibling = sibling_of(self);
            if self.node(sibling).red {
                self.node_mut(sibling).red = false;
                self.node_mut(parent).red = true;
                self.rotate(channel, parent, side);
                sibling = sibling_of(self);
            }

            let nephews = self.node(sibling).children;
            if nephews.iter().any(|&nephew| self.is_red(nephew)) {
                if !self.is_red(nephews[1 - side]) {
                    sibling = self.rotate(channel, sibling, 1 - side);
                }
                let far =
                    self.node(sibling).children[1 - side].expect("it was red, or was the sibling");
                self.node_mut(far).red = false;
                self.node_mut(sibling).red = self.node(parent).red;
                self.node_mut(parent).red = false;
                self.rotate(channel, parent, side);
                return;
            }

            self.node_mut(sibling).red = true;
            match self.node(parent).parent {
                Some(grandparent) if !self.node(parent).red => {
                    (side, parent) = (self.side(parent), grandparent)
                }
                _ => return self.node_mut(parent).red = false,
            }
        }
    }

    /// Which of its parent's children a node is.
    fn side(&self, index: NodeIndex) -> usize {
        let parent = self.node(index).parent;
        usize::from(parent.is_some_and(|parent| self.node(parent).children[RIGHT] == Some(index)))
    }

    /// Makes `child` a child of `parent`, or the root.
    fn attach(&mut self, channel: ChannelId, parent: Link, side: usize, child: Link) {
        if let Some(parent) = parent {
            self.node_mut(parent).children[side] = child;
            self.changed_nodes.insert(parent);
        } else {
            self.trees[channel.index()].root = child;
            self.changed_roots.insert(channel);
        }
        if let Some(child) = child {
            self.node_mut(child).parent = parent;
        }
    }

    /// Moves a node down on `side`, and returns the child that takes its place.
    fn rotate(&mut self, channel: ChannelId, index: NodeIndex, side: usize) -> NodeIndex {
        let riser = self.node(index).children[1 - side].expect("a rotation needs a child to raise");
        self.attach(channel, self.node(index).parent, self.side(index), Some(riser));
        self.attach(channel, Some(index), 1 - side, self.node(riser).children[side]);
        self.attach(channel, Some(riser), side, Some(index));
        riser
    }

    pub fn changes(&self) -> usize {
        self.changed_nodes.len() + self.changed_roots.len()
    }

    /// The entries that bring the device's table up to date.
    pub fn take_changes(&mut self) -> Vec<Entry> {
        let (nodes, roots) =
            (std::mem::take(&mut self.changed_nodes), std::mem::take(&mut self.changed_roots));
        let node = |index| {
            let Node { extent, children: [left, right], .. } = *self.node(index);
            Entry::Node { index, extent, left, right }
        };
        let root =
            |channel: ChannelId| Entry::Root { channel, root: self.trees[channel.index()].root };
        nodes.into_iter().map(node).chain(roots.into_iter().map(root)).collect()
    }

    /// Panics unless a channel's tree is an ordered red-black tree. Returns its extents in order.
    #[cfg(test)]
    pub fn checked_extents(&self, channel: ChannelId) -> Vec<Extent> {
        fn black_height(
            forest: &Forest,
            link: Link,
            parent: Link,
            extents: &mut Vec<Extent>,
        ) -> usize {
            let Some(index) = link else { return 0 };
            let node = forest.node(index);
            assert_eq!(node.parent, parent);
            assert!(
                !node.red || parent.is_some() && !forest.is_red(parent),
                "red under red, or at the root"
            );
            let left = black_height(forest, node.children[LEFT], link, extents);
            extents.push(node.extent);
            assert_eq!(left, black_height(forest, node.children[RIGHT], link, extents));
            left + usize::from(!node.red)
        }
        let mut extents = Vec::new();
        black_height(self, self.trees[channel.index()].root, None, &mut extents);
        assert_eq!(extents.len(), self.size(channel));
        assert!(extents.iter().all(|extent| extent.first <= extent.last));
        assert!(extents.windows(2).all(|pair| pair[0].last < pair[1].first));
        extents
    }
}
