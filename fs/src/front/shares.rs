//! What each user may have of the things that the socket hands out, and of its time. Root and the
//! daemon's own user could stop it anyway, so they have no limits.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

pub type Uid = u32;

/// After each request, its user waits this many times as long as it was worked on.
const REST_PER_WORK: u32 = 9;
/// A user may be this far in debt before waiting, so that a burst of new processes is not slowed.
const CREDIT: Duration = Duration::from_millis(50);

/// How long this thread has run. A wait for another's `fsync` is not the asker's doing.
pub fn time_worked() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

pub struct Shares {
    owner: Uid,
    /// When each user's debt of time will be paid.
    paid_at: HashMap<Uid, Instant>,
}

impl Shares {
    pub fn new(owner: Uid) -> Self {
        Self { owner, paid_at: HashMap::new() }
    }

    fn is_unlimited(&self, user: Uid) -> bool {
        user == 0 || user == self.owner
    }

    /// Whether a user may take one more of `total` things, given the holder of each that is taken.
    /// A user gets at most half of what the others have left.
    pub fn allows(&self, user: Uid, holders: impl Iterator<Item = Uid>, total: usize) -> bool {
        let (mut own, mut free) = (0, total);
        for holder in holders {
            (own, free) = (own + usize::from(holder == user), free.saturating_sub(1));
        }
        if self.is_unlimited(user) { free > 0 } else { own < free }
    }

    pub fn charge(&mut self, user: Uid, started: Instant, work: Duration) {
        self.paid_at.retain(|_, paid_at| *paid_at > started);
        if !self.is_unlimited(user) {
            *self.paid_at.entry(user).or_insert(started) += work * (1 + REST_PER_WORK);
        }
    }

    /// How long a user's requests must still wait.
    pub fn rest(&self, user: Uid, now: Instant) -> Option<Duration> {
        let debt = self.paid_at.get(&user)?.saturating_duration_since(now);
        debt.checked_sub(CREDIT)
    }
}

/// The user who holds most.
pub fn greediest(holders: impl Iterator<Item = Uid>) -> Option<Uid> {
    let mut held = HashMap::<Uid, usize>::new();
    holders.for_each(|holder| *held.entry(holder).or_default() += 1);
    held.into_iter().max_by_key(|&(_, count)| count).map(|(user, _)| user)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_greedy_user_leaves_half_and_the_owner_may_have_the_rest() {
        let (shares, mut holders) = (Shares::new(500), Vec::new());
        let taken = [1000, 1001, 1002, 500, 0].map(|user| {
            let before = holders.len();
            while shares.allows(user, holders.iter().copied(), 1023) {
                holders.push(user);
            }
            holders.len() - before
        });
        assert_eq!(taken, [512, 256, 128, 127, 0]);
        assert_eq!(greediest(holders.into_iter()), Some(1000));
    }

    #[test]
    fn slow_requests_make_only_their_own_user_wait() {
        let (mut shares, start) = (Shares::new(500), Instant::now());
        let work = Duration::from_millis(100);
        let end = start + work;
        [500, 1000].into_iter().for_each(|user| shares.charge(user, start, work));
        let rests = [500, 1000, 1001].map(|user| shares.rest(user, end));
        assert_eq!(rests, [None, Some(Duration::from_millis(850)), None]);
        assert_eq!(shares.rest(1000, start + Duration::from_secs(1)), None);
    }
}
