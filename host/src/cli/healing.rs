//! Starts a subcommand over when a damaged store has made it fail.
//!
//! The analysis is repeated too: a cached export target or a computed root may be what was
//! damaged. What is sound comes from the caches again, so little more runs than has to.

use std::sync::Arc;

use belljar_report::Log;

use super::console::Console;
use super::exit::Outcome;
use super::options::StoreOptions;

/// `work` must take its store from [`StoreOptions::shared`].
pub fn healing<T>(
    options: &StoreOptions,
    console: &Console,
    work: impl Fn() -> Outcome<T>,
) -> Outcome<T> {
    // The work reports a store that cannot be opened, in its own order.
    let Ok(store) = options.shared() else { return work() };
    // An error that is not due to the damage comes again.
    let watched = Arc::downgrade(&store);
    console
        .hush_errors_while(move || watched.upgrade().is_some_and(|it| it.first_damage().is_some()));
    let outcome = work();
    let damage = store.first_damage().map(str::to_owned);
    let Some(damage) = damage.filter(|_| outcome.is_err()) else { return outcome };
    console.warn(&format!("Starting over, and checking all that is used, because {damage}"));
    store.verify_all_reads();
    work()
}
