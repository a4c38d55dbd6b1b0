use rustix::rand::{GetRandomFlags, getrandom};

/// A number that no other process can guess.
pub fn random() -> u64 {
    let mut bytes = [0; 8];
    let filled = rustix::io::retry_on_intr(|| getrandom(&mut bytes, GetRandomFlags::empty()));
    assert_eq!(filled, Ok(bytes.len()), "every supported kernel has getrandom");
    u64::from_ne_bytes(bytes)
}
