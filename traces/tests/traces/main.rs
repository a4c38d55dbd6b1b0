mod agreement;
mod formats;
mod kim;
mod messy;
mod replays;
mod samples;
