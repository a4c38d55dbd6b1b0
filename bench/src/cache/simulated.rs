//! A closed loop of clients on a cache, whose device's clock is simulated. The host takes no time.

use std::task::Poll;

use moneta_abi::nand::Spec;
use moneta_cache::{Attributes, Cache, MAX_VALUE_BYTES, Options, Stats};
use moneta_driver::{Device, Driver, Media};
use moneta_flash::library::{SharedMonitor, TenantOptions};
use moneta_flash::{Flash, Monitor};
use moneta_image::NandImage;
use moneta_model::Model;

use super::workload::{KEY_BYTES, Request, Source, Workload};
use crate::Error;

const CLIENTS: usize = 32;
/// Each run goes on until its clients have stored this many times the flash's capacity.
const OVERWRITES: u64 = 3;
/// The data of a run of sets, as a share of the flash: the dissertation's 25 GB on 30.
const PRELOAD: f64 = 25.0 / 30.0;

/// What happened between two moments.
#[derive(Clone, Copy, Default)]
pub struct Period {
    pub seconds: f64,
    pub sets: u64,
    pub gets: u64,
    pub hits: u64,
    pub before: Stats,
    pub after: Stats,
}

struct Run {
    cache: Cache,
    source: Source,
    /// A key's value is a part of this.
    noise: Vec<u8>,
}

impl Run {
    fn new(spec: &Spec, source: Source, mut options: Options) -> Result<Self, Error> {
        let model = Model::computing_nand(NandImage::scratch("", spec)?);
        let model = model.map_err(|error| Error::Host(error.to_string()))?;
        let device = Device::open(Box::new(model), &Media::nand("", *spec))?;
        let monitor = SharedMonitor::from(Monitor::new(Flash::new(Driver::new(device))?)?);
        options.seed = Some(1);
        let cache = Cache::open(
            TenantOptions::new("cache")?.all_free_dies().attach_to(&monitor)?,
            options,
        )?;
        let mut noise = vec![0; MAX_VALUE_BYTES + usize::from(u16::MAX)];
        fastrand::Rng::with_seed(1).fill(&mut noise);
        Ok(Self { cache, source, noise })
    }

    /// Runs requests until `next`, which is told how many bytes have been stored, has no more.
    fn run(&mut self, mut next: impl FnMut(u64) -> Option<Request>) -> Result<Period, Error> {
        let (mut period, started_ns) =
            (Period { before: self.cache.stats(), ..Period::default() }, self.cache.device_ns());
        let (mut current, mut stored) = ([None; CLIENTS], 0);
        let mut ready: Vec<u64> = (0..CLIENTS as u64).collect();
        loop {
            for client in ready {
                let request = &mut current[client as usize];
                while let Some(wanted) = request.or_else(|| next(stored)) {
                    *request = Some(wanted);
                    let Poll::Ready(then) =
                        self.attempt(client, wanted, &mut period, &mut stored)?
                    else {
                        break;
                    };
                    *request = then;
                }
            }
            ready = self.cache.take_woken();
            if ready.is_empty() && !self.cache.wait()? {
                break;
            }
        }
        if current.iter().any(Option::is_some) {
            return Err(Error::Host("the cache left a client waiting for ever".into()));
        }
        period.seconds = (self.cache.device_ns() - started_ns) as f64 / 1e9;
        Ok(Period { after: self.cache.stats(), ..period })
    }

    /// Returns the request that follows from it, if one does.
    fn attempt(
        &mut self,
        client: u64,
        request: Request,
        period: &mut Period,
        stored: &mut u64,
    ) -> Result<Poll<Option<Request>>, Error> {
        let (Request::Set(number) | Request::Get(number)) = request;
        let key: [u8; KEY_BYTES] = u128::from(number).to_le_bytes();
        let value = &self.noise[usize::from(number as u16)..][..self.source.value_bytes(number)];
        if let Request::Set(_) = request {
            if self.cache.reserve(client, key.len() + value.len()).is_pending() {
                return Ok(Poll::Pending);
            }
            self.cache.set(&key, value, Attributes::default())?;
            period.sets += 1;
            *stored += (key.len() + value.len()) as u64;
            return Ok(Poll::Ready(None));
        }
        let Poll::Ready(found) = self.cache.get(client, &key, true)? else {
            return Ok(Poll::Pending);
        };
        period.gets += 1;
        match found {
            None => return Ok(Poll::Ready(Some(Request::Set(number)))),
            Some(item) if item.value != value => return Err(Error::WrongData(number)),
            Some(_) => period.hits += 1,
        }
        Ok(Poll::Ready(None))
    }
}

/// Loads every key, and then measures sets alone.
pub fn sets(spec: &Spec, source: Source, options: Options) -> Result<Period, Error> {
    let (capacity, mut run) = (spec.geometry.capacity(), Run::new(spec, source, options)?);
    let keys = source.keys_in(PRELOAD * capacity as f64);
    let (mut unloaded, mut workload) = (0..keys, Workload::new(source, keys));
    run.run(|_| unloaded.next().map(Request::Set))?;
    run.run(|stored| (stored < OVERWRITES * capacity).then(|| Request::Set(workload.next_key())))
}

/// The flash is `share` of the data. The first of the overwrites warms the cache, and is not measured.
pub fn look_aside(
    spec: &Spec,
    source: Source,
    options: Options,
    share: f64,
) -> Result<Period, Error> {
    let (capacity, mut run) = (spec.geometry.capacity(), Run::new(spec, source, options)?);
    let mut workload = Workload::new(source, source.keys_in(capacity as f64 / share));
    run.run(|stored| (stored < capacity).then(|| workload.next_look_aside()))?;
    run.run(|stored| (stored < (OVERWRITES - 1) * capacity).then(|| workload.next_look_aside()))
}
