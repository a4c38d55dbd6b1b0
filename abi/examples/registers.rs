//! Prints the manual's register page.

fn main() {
    print!("{}", moneta_abi::manual::RegisterPage);
}
