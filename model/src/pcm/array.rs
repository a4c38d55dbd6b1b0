//! The data: reads and writes of logical lines, and start-gap wear levelling, on an image.
//!
//! A gap move must wait twice for the host's disk, which would stop the device for milliseconds. So
//! a thread does the waiting. Until a move is stable, writes to the moving line go to both places.

use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{self, JoinHandle};

use moneta_abi::media::{LINE_BYTES, WORDS_PER_LINE};
use moneta_abi::pcm::StartGap;
use moneta_image::{Image, ImageError};

use crate::request::{Action, Segment};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Move {
    None,
    /// The line has been copied into the gap, and then the new state recorded. Neither is stable yet.
    Copied,
    Recorded,
}

#[derive(Clone, Copy)]
struct Controller {
    /// Where the lines are for certain.
    stable: StartGap,
    moving: Move,
    writes: u64,
    /// Moves that are due, the one in progress included.
    owed: u64,
}

/// Lines to make stable, each with its controller, and the controllers whose lines now are.
type Fences = (Sender<(usize, u32)>, Receiver<Result<usize, ImageError>>);

pub struct Array {
    pub image: Image,
    controllers: Vec<Controller>,
    owed: u64,
    /// A step of a move has failed, so none may follow it.
    failed: bool,
    /// `None` for an image in memory, where everything is as stable as it will ever be.
    fences: Option<Fences>,
    thread: Option<JoinHandle<()>>,
}

impl Array {
    pub fn new(image: Image) -> Result<Self, ImageError> {
        let controller = |index| {
            Ok(Controller {
                stable: image.start_gap(index)?,
                moving: Move::None,
                writes: 0,
                owed: 0,
            })
        };
        let controllers =
            (0..image.shape().controllers).map(controller).collect::<Result<_, _>>()?;
        let flushing = image.line_flusher()?.map(|flusher| {
            let ((ask, asked), (answer, answered)) = (mpsc::channel(), mpsc::channel());
            let thread = thread::spawn(move || {
                asked
                    .iter()
                    .try_for_each(|(controller, line)| {
                        answer.send(flusher.flush(controller, line).map(|()| controller))
                    })
                    .ok();
            });
            ((ask, answered), thread)
        });
        let (fences, thread) = flushing.unzip();
        Ok(Self { image, controllers, owed: 0, failed: false, fences, thread })
    }

    pub fn shape(&self) -> moneta_abi::media::Shape {
        self.image.shape()
    }

    /// The gateware counts writes in a register.
    pub fn reset(&mut self) {
        self.controllers.iter_mut().for_each(|controller| controller.writes = 0);
    }

    /// The physical line that holds a segment.
    pub fn place(&self, segment: &Segment) -> u32 {
        self.controllers[segment.controller].stable.place(segment.line, self.shape().lines)
    }

    /// Where a controller's next move copies from, and to.
    fn next_move(&self, controller: usize) -> (u32, u32) {
        let (lines, gap) =
            (self.shape().lines, self.controllers[controller].stable.gap(self.shape().lines));
        (gap.checked_sub(1).unwrap_or(lines), gap)
    }

    pub fn bytes(&mut self, segment: &Segment, place: u32) -> Result<&[u8], ImageError> {
        self.image.bytes(segment.controller, place, segment.column..segment.column + segment.length)
    }

    /// Zeroes a segment, or has `fill` write it.
    pub fn store(
        &mut self,
        segment: &Segment,
        place: u32,
        fill: impl FnOnce(&mut [u8]),
    ) -> Result<(), ImageError> {
        let Segment { controller, column, length, action, .. } = *segment;
        let columns = column..column + length;
        if action == Action::Zero {
            self.image.zero_bytes(controller, place, columns.clone())?;
        } else {
            self.image.store(controller, place, columns.clone(), fill)?;
        }
        if self.controllers[controller].moving != Move::None {
            let (from, to) = self.next_move(controller);
            if place == from {
                self.image.copy_bytes(controller, from, to, columns)?;
            }
        }
        Ok(())
    }

    pub fn count_wear(&mut self, controller: usize, place: u32) -> Result<(), ImageError> {
        self.image.count_wear(controller, u64::from(place) * WORDS_PER_LINE)
    }

    /// Counts a write to a controller, and returns whether its gap is to move now.
    pub fn count_write(&mut self, controller: usize, gap_interval: u64) -> bool {
        let controller = &mut self.controllers[controller];
        controller.writes += u64::from(gap_interval > 0);
        let moves = gap_interval > 0 && controller.writes >= gap_interval;
        if moves {
            (controller.writes, controller.owed, self.owed) =
                (0, controller.owed + 1, self.owed + 1);
        }
        moves
    }

    /// Takes the moves that are due as far as it can without waiting.
    #[inline]
    pub fn move_gaps(&mut self) -> Result<(), ImageError> {
        if self.owed == 0 {
            Ok(())
        } else {
            self.take_moves_on(false).inspect_err(|_| self.failed = true)
        }
    }

    fn take_moves_on(&mut self, wait: bool) -> Result<(), ImageError> {
        for index in 0..self.controllers.len() {
            while self.controllers[index].owed > 0
                && (self.controllers[index].moving == Move::None || self.fences.is_none())
            {
                self.next_step(index)?;
                // A recorded image stands for a file, where requests come between the steps.
                if self.image.is_recorded() {
                    break;
                }
            }
        }
        let stable = self.fences.as_ref().and_then(|(_, answered)| {
            if wait { answered.recv().ok() } else { answered.try_recv().ok() }
        });
        stable.map_or(Ok(()), |controller| self.next_step(controller?))
    }

    /// The step of a move that follows once the one before is stable.
    fn next_step(&mut self, index: usize) -> Result<(), ImageError> {
        let (shape, (from, to)) = (self.shape(), self.next_move(index));
        let controller = &mut self.controllers[index];
        let after = StartGap::after(controller.stable.moves + 1, shape.lines);
        let written = match controller.moving {
            Move::None => {
                controller.moving = Move::Copied;
                self.image.copy_bytes(index, from, to, 0..LINE_BYTES)?;
                to
            }
            Move::Copied => {
                controller.moving = Move::Recorded;
                let word =
                    u64::from(shape.record_line()) * WORDS_PER_LINE + after.moves % WORDS_PER_LINE;
                self.image.write_word(index, word, after.encode(), u16::MAX)?;
                shape.record_line()
            }
            Move::Recorded => {
                (controller.stable, controller.moving) = (after, Move::None);
                (controller.owed, self.owed) = (controller.owed - 1, self.owed - 1);
                return Ok(());
            }
        };
        match &self.fences {
            Some((ask, _)) => {
                ask.send((index, written)).expect("the thread lasts as long as its channel")
            }
            None => self.image.note_line_flushed(index, written),
        }
        self.count_wear(index, written)
    }
}

impl Drop for Array {
    /// Leaves the image as the gateware would. If that fails, it is as after a power cut: whole.
    fn drop(&mut self) {
        while self.owed > 0 && !self.failed && self.take_moves_on(true).is_ok() {}
        // Its mapping holds the image's lock.
        self.fences = None;
        self.thread.take().map(JoinHandle::join);
    }
}
