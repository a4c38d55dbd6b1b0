//! Plain storage behind one of the core's memory ports.

use std::collections::VecDeque;

use moneta_abi::media::PortOperation;
use moneta_image::{Image, ImageError, NandImage};

use crate::stress::Stalls;
use crate::verilated::{Model, Pin};

#[derive(Debug, thiserror::Error)]
pub enum PortError {
    #[error(transparent)]
    Image(#[from] ImageError),
    #[error(
        "controller {controller} gave its memory port the operation {code}, which does not exist"
    )]
    Operation { controller: usize, code: u64 },
}

/// What is behind the ports.
pub trait Storage {
    fn read(&mut self, controller: usize, word: u64) -> Result<u128, ImageError>;
    fn write(&mut self, controller: usize, word: u64, write: Write) -> Result<(), ImageError>;
    fn fence(&mut self) -> Result<(), ImageError>;
}

pub struct Write {
    pub data: u128,
    pub enables: u16,
    pub closes: bool,
}

impl Storage for Image {
    #[inline]
    fn read(&mut self, controller: usize, word: u64) -> Result<u128, ImageError> {
        self.read_word(controller, word)
    }

    #[inline]
    fn write(&mut self, controller: usize, word: u64, write: Write) -> Result<(), ImageError> {
        self.write_word(controller, word, write.data, write.enables)?;
        if write.closes { self.count_wear(controller, word) } else { Ok(()) }
    }

    fn fence(&mut self) -> Result<(), ImageError> {
        self.flush()
    }
}

/// A NAND controller writes only whole words, and counts its own wear.
impl Storage for NandImage {
    fn read(&mut self, controller: usize, word: u64) -> Result<u128, ImageError> {
        self.read_word(controller as u32, word)
    }

    fn write(&mut self, controller: usize, word: u64, write: Write) -> Result<(), ImageError> {
        self.write_word(controller as u32, word, write.data)
    }

    fn fence(&mut self) -> Result<(), ImageError> {
        self.flush()
    }
}

pub struct MemoryPort {
    controller: usize,
    valid: Pin,
    ready: Pin,
    operation: Pin,
    address: Pin,
    data: Pin,
    enables: Pin,
    closes: Pin,
    response_valid: Pin,
    response_data: Pin,
    /// Words read and not yet returned. Without stalls, each returns in the next cycle.
    owed: VecDeque<u128>,
    stalls: Option<[Stalls; 2]>,
    /// Its inputs say that it is ready and has no response, and would say so again.
    is_at_rest: bool,
}

impl MemoryPort {
    /// `request` and `response` are the prefixes of the port's pins.
    pub fn new(
        model: &Model,
        request: &str,
        response: &str,
        controller: usize,
        stall_seed: Option<u64>,
    ) -> Self {
        let pin = |prefix, name| model.pin(&format!("{prefix}_{name}"));
        Self {
            controller,
            valid: pin(request, "valid"),
            ready: pin(request, "ready"),
            operation: pin(request, "operation"),
            address: pin(request, "address"),
            data: pin(request, "data"),
            enables: pin(request, "enables"),
            closes: pin(request, "closes"),
            response_valid: pin(response, "valid"),
            response_data: pin(response, "data"),
            owed: VecDeque::new(),
            is_at_rest: false,
            stalls: stall_seed.map(|seed| {
                [seed, !seed].map(|seed| Stalls::new(seed ^ (controller as u64) << 32))
            }),
        }
    }

    /// Plays the memory's part in the coming cycle. The request comes from a register, so it can be
    /// read before the model settles.
    #[inline]
    pub fn serve(&mut self, model: &mut Model, image: &mut impl Storage) -> Result<(), PortError> {
        if self.is_at_rest && !model.is_high(self.valid) {
            return Ok(());
        }
        self.is_at_rest =
            self.stalls.is_none() && self.owed.is_empty() && !model.is_high(self.valid);
        self.exchange(model, image)
    }

    pub fn is_at_rest(&self) -> bool {
        self.is_at_rest
    }

    fn exchange(&mut self, model: &mut Model, image: &mut impl Storage) -> Result<(), PortError> {
        let [refusing, late] = self
            .stalls
            .as_mut()
            .map_or([false; 2], |stalls| stalls.each_mut().map(Stalls::stalled));
        let response = if late { None } else { self.owed.pop_front() };
        model.set(self.response_valid, response.is_some().into());
        if let Some(word) = response {
            model.set(self.response_data, word);
        }
        model.set(self.ready, (!refusing).into());
        if refusing || !model.is_high(self.valid) {
            return Ok(());
        }

        let address = model.get(self.address) as u64;
        let code = model.get(self.operation) as u64;
        match PortOperation::from_code(code) {
            Some(PortOperation::Read) => self.owed.push_back(image.read(self.controller, address)?),
            Some(PortOperation::Write) => {
                let (data, enables) = (model.get(self.data), model.get(self.enables) as u16);
                image.write(
                    self.controller,
                    address,
                    Write { data, enables, closes: model.is_high(self.closes) },
                )?;
            }
            Some(PortOperation::Fence) => image.fence()?,
            None => return Err(PortError::Operation { controller: self.controller, code }),
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use moneta_abi::media::Shape;

    use super::*;

    #[test]
    fn an_operation_that_does_not_exist_is_an_error() {
        let mut model = crate::model!(moneta_new_core, 0);
        let mut port = MemoryPort::new(&model, "memory_request_0", "memory_response_0", 0, None);
        let mut image = Image::scratch(Shape { controllers: 1, lines: 1 }).unwrap();
        model.set(port.valid, 1);
        model.set(port.operation, 3);
        let served = port.serve(&mut model, &mut image);
        assert!(matches!(served, Err(PortError::Operation { controller: 0, code: 3 })));
    }
}
