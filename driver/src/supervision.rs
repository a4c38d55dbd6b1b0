//! Attaching a [`Supervisor`] to a device, and calling it.

use std::any::Any;
use std::ops::Range;
use std::time::Duration;

use moneta_abi::ChannelId;

use crate::{Device, Done, Supervision, Supervisor};

impl Device {
    pub fn supervise(&mut self, supervisor: Box<dyn Supervisor>, supervision: Supervision) {
        self.supervisor = Some(supervisor);
        self.supervision = Some(supervision);
    }

    pub fn end_supervision(&mut self) {
        self.supervisor = None;
        self.supervision = None;
    }

    /// The supervisor, if there is one of this type.
    pub fn supervisor<S: Supervisor>(&self) -> Option<&S> {
        (self.supervisor.as_deref()? as &dyn Any).downcast_ref()
    }

    /// Lends out the supervisor, if there is one of this type, together with the device.
    pub fn with_supervisor<S: Supervisor, T>(
        &mut self,
        work: impl FnOnce(&mut S, &mut Self) -> T,
    ) -> Option<T> {
        self.call_supervisor(|supervisor, device| {
            Some(work((supervisor as &mut dyn Any).downcast_mut()?, device))
        })?
    }

    #[inline]
    pub(crate) fn call_supervisor<T>(
        &mut self,
        work: impl FnOnce(&mut dyn Supervisor, &mut Self) -> T,
    ) -> Option<T> {
        let mut supervisor = self.supervisor.take()?;
        let outcome = work(&mut *supervisor, self);
        self.supervisor = Some(supervisor);
        Some(outcome)
    }

    /// How often an idle device needs [`wake_supervisor`](Self::wake_supervisor) and a step, if at all.
    pub fn idle_interval(&self) -> Option<Duration> {
        self.supervision.as_ref().map(|it| it.idle_interval)
    }

    pub fn wake_supervisor(&mut self) {
        self.call_supervisor(|supervisor, _| supervisor.wake());
    }

    /// The commands on the supervisor's tags that have ended since the last call.
    pub fn take_supervisors_done(&mut self) -> Vec<Done> {
        let Some(Supervision { first_tag, .. }) = self.supervision else { return Vec::new() };
        let is_its = |done: &mut Done| done.channel == ChannelId::DRIVER && done.tag >= first_tag;
        self.done.extract_if(.., is_its).collect()
    }

    /// The ranges of addresses that commands can name. The first starts at 0.
    pub fn address_ranges(&self) -> Vec<Range<u64>> {
        match &self.supervision {
            Some(supervision) => supervision.ranges.clone(),
            None => std::iter::once(0..self.geometry().capacity).collect(),
        }
    }
}
