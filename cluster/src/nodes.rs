use moneta_abi::network::MAX_NODES;

/// A set of nodes, or of regions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Nodes(pub u16);

impl Nodes {
    pub const NONE: Self = Self(0);

    pub fn only(node: usize) -> Self {
        Self(1 << node)
    }

    pub fn has(self, node: usize) -> bool {
        self.0 >> node & 1 == 1
    }

    pub fn set(&mut self, node: usize, has: bool) {
        self.0 = self.0 & !(1 << node) | u16::from(has) << node;
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn iter(self) -> impl Iterator<Item = usize> + Clone {
        (0..MAX_NODES).filter(move |&node| self.has(node))
    }

    pub fn filter(self, mut keep: impl FnMut(usize) -> bool) -> Self {
        self.iter().filter(|&node| keep(node)).collect()
    }
}

impl FromIterator<usize> for Nodes {
    fn from_iter<I: IntoIterator<Item = usize>>(nodes: I) -> Self {
        Self(nodes.into_iter().fold(0, |set, node| set | 1 << node))
    }
}

impl std::ops::BitOr for Nodes {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl std::ops::BitAnd for Nodes {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl std::ops::Sub for Nodes {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}
