//! A block's tree of instances, with the names that its Verilog gives them.

use rust_hdl_core::prelude::*;

pub struct Wire {
    pub name: String,
    pub width: usize,
    pub kind: AtomKind,
}

#[derive(Default)]
pub struct Instance {
    pub name: String,
    /// RustHDL gives each instance a module of its own.
    pub module: String,
    pub wires: Vec<Wire>,
    pub children: Vec<Instance>,
}

impl Instance {
    /// `prefix` starts the names of the modules below `module`.
    pub fn of(block: &dyn Block, module: &str, prefix: &str) -> Self {
        let mut builder = Builder { open: vec![Self::default()], namespace: Vec::new() };
        block.accept(prefix, &mut builder);
        Self { module: module.into(), ..builder.open.remove(0).children.remove(0) }
    }

    pub fn wire(&self, name: &str) -> Option<&Wire> {
        self.wires.iter().find(|wire| wire.name == name)
    }

    /// The register of a flip-flop, or of a RAM's read port.
    pub fn register(&self) -> Option<&Wire> {
        self.wire("q").or(self.wire("read_data")).filter(|_| self.children.is_empty())
    }

    /// The 32-bit words of all its registers, which is roughly what a cycle of it costs to simulate.
    pub fn words(&self) -> usize {
        let own = self.register().map_or(0, |register| register.width.div_ceil(32));
        own + self.children.iter().map(Self::words).sum::<usize>()
    }
}

struct Builder {
    open: Vec<Instance>,
    namespace: Vec<String>,
}

impl Builder {
    fn current(&mut self) -> &mut Instance {
        self.open.last_mut().expect("the root is never closed")
    }
}

impl Probe for Builder {
    fn visit_start_scope(&mut self, name: &str, _: &dyn Block) {
        let module = match &*self.current().module {
            "" => name.to_owned(),
            parent => format!("{parent}${name}"),
        };
        self.open.push(Instance { name: name.into(), module, ..Instance::default() });
    }

    fn visit_end_scope(&mut self, _: &str, _: &dyn Block) {
        let closed = self.open.pop();
        self.current().children.extend(closed);
    }

    fn visit_start_namespace(&mut self, name: &str, _: &dyn Block) {
        self.namespace.push(name.to_owned());
    }

    fn visit_end_namespace(&mut self, _: &str, _: &dyn Block) {
        self.namespace.pop();
    }

    fn visit_atom(&mut self, name: &str, signal: &dyn Atom) {
        let path: Vec<&str> = self.namespace.iter().map(String::as_str).chain([name]).collect();
        let wire = Wire { name: path.join("$"), width: signal.bits(), kind: signal.kind() };
        self.current().wires.push(wire);
    }
}
