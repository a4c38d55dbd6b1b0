use std::collections::VecDeque;

use moneta_abi::nand::{Outcome, Owner, Request, Spec};
use moneta_image::NandImage;

use super::event::Event;
use crate::{Error, Result};

pub struct ImagePort {
    pub image: NandImage,
    pub ended: VecDeque<(Event, Vec<u8>)>,
}

impl ImagePort {
    pub fn new(image: NandImage) -> Self {
        Self { image, ended: VecDeque::new() }
    }

    pub fn spec(&self) -> &Spec {
        self.image.spec()
    }

    pub fn now_ns(&self) -> u64 {
        0
    }

    pub fn claim(&mut self, owner: Owner) -> Result<()> {
        for (block, mut state) in (0..).zip(self.image.states()?) {
            state.owner = Some(owner);
            self.image.set_state(self.spec().geometry.place(block), state)?;
        }
        Ok(())
    }

    pub fn start(&mut self, die: usize, request: Request, data: &[u8]) -> Result<()> {
        let (place, image) = (self.spec().geometry.place(request.block()), &mut self.image);
        let result = match request {
            Request::Read { page, column, length, .. } => {
                image.read(place, page, column..column + length, drop)?
            }
            Request::Program { page, .. } => image.program(place, page, data)?.map(|()| Vec::new()),
            Request::Erase { .. } => match image.begin_erase(place, None)? {
                Ok(_) => image.end_erase(place, None)?.map(|()| Vec::new()),
                Err(fault) => Err(fault),
            },
            _ => return Err(Error::Impossible(request)),
        };
        let outcome = result.as_ref().map_or_else(|&fault| Outcome::Fault(fault), |_| Outcome::Ok);
        self.ended.push_back((Event { die, outcome }, result.unwrap_or_default()));
        Ok(())
    }
}
