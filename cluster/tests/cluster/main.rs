//! Clusters through the real driver, against a plain reference. Each test runs on the gateware and on
//! the model, so the two are held to one behaviour.

mod failures;
mod fencing;
mod frames;
mod load;
mod restarts;
mod rig;
mod traffic;

/// Makes a test of each function for each kind of node.
macro_rules! on_both {
    ($($name:ident),+ $(,)?) => {
        mod rtl {
            $(#[test] fn $name() { super::$name($crate::rig::Kind::Rtl) })+
        }

        mod model {
            $(#[test] fn $name() { super::$name($crate::rig::Kind::Model) })+
        }
    };
}
pub(crate) use on_both;
