use std::fmt;

#[derive(Debug, thiserror::Error)]
#[error("{0:?} is not a PCI address. Write it as 0000:01:00.0; `moneta devices` lists the boards")]
pub struct BadAddress(String);

/// Domain, bus, device and function.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address(u32, u8, u8, u8);

impl std::str::FromStr for Address {
    type Err = BadAddress;

    /// The domain may be left out, as `lspci` does.
    fn from_str(text: &str) -> Result<Self, BadAddress> {
        let parse = || {
            let (rest, function) = text.split_once('.')?;
            let parts =
                rest.split(':').chain([function]).map(|part| u32::from_str_radix(part, 16).ok());
            match parts.collect::<Option<Vec<u32>>>()?[..] {
                [domain, bus @ ..256, device @ ..32, function @ ..8] => {
                    Some(Self(domain, bus as u8, device as u8, function as u8))
                }
                [bus @ ..256, device @ ..32, function @ ..8] => {
                    Some(Self(0, bus as u8, device as u8, function as u8))
                }
                _ => None,
            }
        };
        parse().ok_or_else(|| BadAddress(text.into()))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:04x}:{:02x}:{:02x}.{}", self.0, self.1, self.2, self.3)
    }
}
