//! Bounds the time that a server may keep its client waiting.
//!
//! What counts is silence: time in which a call is under way and no call makes progress, beyond
//! what the bytes in flight explain. So any number of calls at once cost no more than one, and a
//! large transfer over a thin line costs nothing.

use std::pin::pin;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};
use tonic::Status;

use crate::runtime;

/// Silence is counted in these steps, so a process that was stopped or starved loses only one.
const TICK: Duration = Duration::from_millis(250);
/// A silence up to this long is free.
const GRACE: Duration = Duration::from_secs(1);
const SLOWEST_BYTES_PER_SECOND: u32 = 256 << 10;
const MAX_BYTES_IN_FLIGHT: u32 = 8 << 20;
/// A stream reports progress before it has more than this in flight.
const MAX_BYTES_OF_A_CALL: u32 = 4 << 20;

pub struct SilenceBudget {
    limit: Duration,
    /// This has a permit for each further byte that may be in flight.
    room: Semaphore,
    silence: Mutex<Silence>,
}

struct Silence {
    total: Duration,
    last_progress: Instant,
    counted_until: Instant,
}

impl SilenceBudget {
    /// Allows for this much silence, in all calls together.
    pub fn new(limit: Duration) -> Self {
        let now = Instant::now();
        let silence = Silence { total: Duration::ZERO, last_progress: now, counted_until: now };
        Self { limit, room: Semaphore::new(MAX_BYTES_IN_FLIGHT as usize), silence: silence.into() }
    }

    pub fn is_exhausted(&self) -> bool {
        self.silence.lock().total >= self.limit
    }

    pub fn note_progress(&self) {
        self.silence.lock().last_progress = Instant::now();
    }

    /// Waits for a call, unless the limit is reached first.
    pub async fn wait<T>(
        &self,
        call: impl Future<Output = Result<T, Status>>,
    ) -> Result<T, Status> {
        let (began, mut call) = (Instant::now(), pin!(call));
        while !self.is_exhausted() {
            if let Ok(answer) = tokio::time::timeout(TICK, &mut call).await {
                self.note_progress();
                return answer;
            }
            self.count_silence(began);
        }
        Err(Status::deadline_exceeded(format!("it has kept silent for {:?} in all", self.limit)))
    }

    /// Waits until there is room for so many bytes. They are in flight while the permit is held.
    pub fn reserve(&self, bytes: u64) -> Option<SemaphorePermit<'_>> {
        let bytes = bytes.min(MAX_BYTES_OF_A_CALL.into()) as u32;
        runtime().block_on(self.room.acquire_many(bytes)).ok()
    }

    fn count_silence(&self, call_began: Instant) {
        let in_flight = MAX_BYTES_IN_FLIGHT - self.room.available_permits() as u32;
        let free = GRACE + Duration::from_secs(in_flight.into()) / SLOWEST_BYTES_PER_SECOND;
        let (mut silence, now) = (self.silence.lock(), Instant::now());
        if now >= silence.counted_until.max(silence.last_progress.max(call_began) + free) {
            silence.total += TICK;
            silence.counted_until = now + TICK;
        }
    }
}
