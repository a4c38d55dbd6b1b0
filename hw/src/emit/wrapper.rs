//! The top module. RustHDL joins names with `$` and packs a struct into one vector; the wrapper
//! gives each field a port of its own, named with `_`.

use rust_hdl_core::prelude::*;

/// A block, as Verilog.
#[derive(Clone, Debug)]
pub struct Design {
    /// The name of the top module.
    pub name: String,
    pub ports: Vec<Port>,
    pub verilog: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Port {
    pub name: String,
    pub width: usize,
    pub is_input: bool,
}

/// The ports, and the Verilog of a module `name` that connects them to the module `inner`.
pub fn wrap(name: &str, inner: &str, block: &dyn Block) -> (Vec<Port>, String) {
    let mut found = TopPorts::default();
    block.accept("top", &mut found);

    let ports: Vec<Port> = found.signals.iter().flat_map(|(_, ports)| ports.clone()).collect();
    let declarations: Vec<String> = ports
        .iter()
        .map(|Port { name, width, is_input }| {
            let direction = if *is_input { "input " } else { "output" };
            let range = if *width > 1 { format!("[{}:0]", width - 1) } else { String::new() };
            format!("    {direction} wire {range:7} {name}")
        })
        .collect();
    let connections: Vec<String> = found
        .signals
        .iter()
        .map(|(signal, ports)| {
            let highest_first: Vec<&str> = ports.iter().rev().map(|port| &*port.name).collect();
            format!("        .{signal}({{{}}})", highest_first.join(", "))
        })
        .collect();
    let verilog = format!(
        "module {name} (\n{}\n);\n    {inner} core (\n{}\n    );\nendmodule\n",
        declarations.join(",\n"),
        connections.join(",\n")
    );
    (ports, verilog)
}

#[derive(Default)]
struct TopPorts {
    depth: usize,
    namespace: Vec<String>,
    /// Each of the block's own ports, with the plain ports that it splits into.
    signals: Vec<(String, Vec<Port>)>,
}

impl Probe for TopPorts {
    fn visit_start_scope(&mut self, _: &str, _: &dyn Block) {
        self.depth += 1;
    }

    fn visit_end_scope(&mut self, _: &str, _: &dyn Block) {
        self.depth -= 1;
    }

    fn visit_start_namespace(&mut self, name: &str, _: &dyn Block) {
        self.namespace.push(name.to_owned());
    }

    fn visit_end_namespace(&mut self, _: &str, _: &dyn Block) {
        self.namespace.pop();
    }

    fn visit_atom(&mut self, name: &str, signal: &dyn Atom) {
        if self.depth != 1 || !signal.kind().is_parameter() {
            return;
        }
        let path: Vec<&str> = self.namespace.iter().map(String::as_str).chain([name]).collect();
        let path = path.join("$");
        let descriptor = signal.descriptor();
        // A stream's fields sit beside its handshake: `tx_data`, not `tx_item_data`.
        let stem = match descriptor.kind {
            TypeKind::Composite(_) => path.trim_end_matches("$item"),
            _ => &path,
        };
        let mut ports = Vec::new();
        let is_input = signal.kind() == AtomKind::InputParameter;
        flatten(stem.replace('$', "_"), &descriptor, is_input, &mut ports);
        self.signals.push((path, ports));
    }
}

fn flatten(name: String, descriptor: &TypeDescriptor, is_input: bool, ports: &mut Vec<Port>) {
    match &descriptor.kind {
        TypeKind::Bits(width) | TypeKind::Signed(width) => {
            ports.push(Port { name, width: *width, is_input })
        }
        TypeKind::Enum(variants) => {
            ports.push(Port { name, width: clog2(variants.len()), is_input })
        }
        TypeKind::Composite(fields) => {
            for field in fields {
                flatten(format!("{name}_{}", field.fieldname), &field.kind, is_input, ports);
            }
        }
    }
}
