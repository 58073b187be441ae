//! Starts work over when a damaged store has made it fail.

use belljar_report::Log;
use belljar_store::Store;

/// Does `work`, and does it once more if it fails after meeting damage in the `store`.
///
/// The work should open its workspace and analyse anew: a cached export target or a computed root
/// may be what was damaged. What is sound comes from the caches again, so little more runs than has to.
pub fn retry_on_damage<T, E>(
    store: &Store,
    log: &dyn Log,
    work: impl Fn() -> Result<T, E>,
) -> Result<T, E> {
    let outcome = work();
    let damage = store.first_damage().map(str::to_owned);
    let Some(damage) = damage.filter(|_| outcome.is_err()) else { return outcome };
    log.warn(&format!("Starting over, and checking all that is used, because {damage}"));
    store.verify_all_reads();
    work()
}
